"""Small simulated flights, for tests that must run without the reference data.

flight = small_flight(tmp_path, navigation="survey", site={"relief": 0})
result = wedgecal.calibrate(flight.strips, control=flight.control, **flight.options)
wedgecal.apply(flight.strips, result.calibration, tmp_path / "new", **flight.options)
assert error_m(flight, tmp_path / "new") < 0.05
"""

import laspy
import numpy as np

import wedgecal

# About 300,000 points, 4 to the square metre: two circles and two flowers in a cross, from a random unit.
SMALL = {"site": {"size": 280}, "flight": {"pulse_rate": 25_000}}


def small_scenario(**tables):
    """The tables of docs/simulate.md. Keys of `site` and `flight` are laid over those of the small flight."""
    return tables | {name: keys | tables.get(name, {}) for name, keys in SMALL.items()}


def small_flight(folder, **tables):
    return wedgecal.simulate(small_scenario(**tables), folder / "flight")


def truth_of(flight):
    with np.load(flight.folder / "truth" / "points.npz") as truth:
        return dict(truth)


def errors_m(flight, corrected=None, target="ideal", strips=None):
    """Error vectors of the points in the folder `corrected` (else as delivered) against "ideal" or "surface"."""
    truth = truth_of(flight)
    wanted = np.isin(truth["strip"], truth["strip"] if strips is None else strips)
    files = [laspy.read(path) for path in sorted((corrected or flight.strips).glob("*.la[sz]"))]
    time = np.concatenate([np.asarray(las.gps_time) for las in files])
    order = np.argsort(time)
    rows = order[np.searchsorted(time[order], truth["gps_time"][wanted])]
    assert np.array_equal(time[rows], truth["gps_time"][wanted])
    return (np.concatenate([las.xyz for las in files])[rows] - truth[target][wanted]) * truth["unit"]


def error_m(flight, corrected=None, target="ideal", strips=None):
    """The 3-D RMS of `errors_m`."""
    return float(np.sqrt(np.mean(np.sum(errors_m(flight, corrected, target, strips) ** 2, axis=1))))
