from flights import small_flight

import wedgecal
from wedgecal.commands import calibrate as command
from wedgecal.lidar.accuracy import measure


def test_among_many_pairs_each_map_of_after_has_its_before(tmp_path, monkeypatch):
    flight = small_flight(tmp_path, flight={"pulse_rate": 5000}, lines=[{"heading": 37 * k} for k in range(6)])
    stages, summarise = [], command.summarise_checks
    monkeypatch.setattr(measure, "MOST_MAPPED", 3)
    monkeypatch.setattr(command, "summarise_checks", lambda *given: stages.extend(given) or summarise(*given))
    wedgecal.calibrate(flight.strips, **flight.options)
    before, after = ({pair.strips for pair in each.pairs if len(pair.differences.keys)} for each in stages)
    assert 3 <= len(after) < len(stages[1].pairs) and after <= before
