"""Learning each strip's geometry before any point is moved."""

from collections.abc import Sequence

import numpy as np

from wedgecal.correction.mover import Mover, StripChange, uncovered_error
from wedgecal.errors import InputError
from wedgecal.feedback import Notes
from wedgecal.formats.adjustments import Adjustments
from wedgecal.formats.las import LasFile
from wedgecal.jit import map_threads
from wedgecal.sensor.calibration import NEEDS_WEDGES, Calibration, ScanMode, Scanner, as_vector
from wedgecal.sensor.validity import explain_outside
from wedgecal.survey.geometry import (
    Setting,
    Sighting,
    StripGeometry,
    Unsighted,
    choose_design,
    pulses_by_strip,
    require_one_flower,
    sight_strips,
    with_motion,
)
from wedgecal.survey.inputs import Held
from wedgecal.survey.rays import NO_DRIFT
from wedgecal.survey.sampling import SamplePlan, sample_files
from wedgecal.survey.strips import find_strips


def scout(
    files: Sequence[LasFile],
    setting: Setting,
    held: Held,
    calibration: Calibration,
    adjustments: Adjustments | None,
    notes: Notes,
    *,
    read_share: float,
    keep_uncovered: bool,
    scheduler: str | None,
) -> tuple[Mover, Scanner]:
    """A mover for these files, from that share of their points, and the design that it uses."""
    sample = sample_files(files, SamplePlan(setting.local_map.frame, read_share=read_share), scheduler)
    index = find_strips(sample.bins, notes)
    pulses = pulses_by_strip(index, sample.pulses)
    sightings = sight_strips(index.strips, pulses, setting, notes)
    values = as_vector(calibration.values)
    needs_wedges = bool(np.any((values != setting.values) & NEEDS_WEDGES))
    seen = [each for each in sightings if isinstance(each, Sighting)]
    if needs_wedges:
        require_one_flower(index, sample.pulses, seen, setting.where)
    scanner = choose_design(seen, held.scanner, notes) if needs_wedges else setting.scanner

    def geometry_of(sighting: Sighting | Unsighted) -> StripGeometry | Unsighted:
        if isinstance(sighting, Unsighted):
            return sighting
        return with_motion(sighting, setting, scanner) if needs_wedges else sighting.geometry

    names = setting.navigation.names if setting.navigation else "the fitted track"
    for sighting, own in zip(sightings, pulses, strict=True):
        if isinstance(sighting, Sighting) and sighting.covered_share < 1 and not keep_uncovered:
            strip, covered = sighting.geometry.strip, sighting.geometry.poses.covers(own.time_s)
            if not strip.minor:
                raise uncovered_error(setting.where, names, strip.number, own.time_s[~covered])

    geometries = map_threads(geometry_of, sightings)
    failed = [each for each in geometries if isinstance(each, Unsighted) and not each.strip.minor]
    if failed and (not keep_uncovered or all(isinstance(each, Unsighted) for each in geometries)):
        some_work = len(failed) < len(geometries)
        raise InputError(f"{failed[0].error}{' Or add --keep-uncovered to leave it as it is.' if some_work else ''}")
    for each in failed:
        notes.add(f"Strip {each.strip.number} was left as it is, because {each.cause}.")

    changes: list[StripChange | None] = []
    for geometry in geometries:
        if isinstance(geometry, Unsighted):
            changes.append(None)
            continue
        strip = geometry.strip
        drift = adjustments.for_span(strip.start_s, strip.end_s, strip.number) if adjustments else None
        if adjustments and drift is None and not strip.minor:
            notes.add(
                f"The adjustments have nothing for the time of strip {strip.number}; it gets the calibration only."
            )
        old, new = geometry.optics(setting.values, scanner), geometry.optics(values, scanner)
        changes.append(StripChange(geometry, old, new, drift or NO_DRIFT))
    if adjustments and all(change is None or change.new_drift is NO_DRIFT for change in changes):
        raise InputError(
            f"{setting.where}: the adjustments are for other times than these strips'. They hold only for the flight "
            "that was calibrated; leave out --adjustments."
        )
    _warn_outside(calibration.flown, [change.geometry for change in changes if change], notes)
    return Mover(setting.local_map, index, changes, keep_uncovered, names), scanner


def _warn_outside(flown: Sequence[ScanMode], geometries: Sequence[StripGeometry], notes: Notes) -> None:
    outside: dict[str, list[str]] = {}
    for geometry in geometries:
        if geometry.motion and (reason := explain_outside(flown, geometry.motion.mode)):
            outside.setdefault(reason, []).append(str(geometry.strip.number))
    for reason, numbers in outside.items():
        notes.add(
            f"Strip{'s' * (len(numbers) > 1)} {', '.join(numbers)}: outside what the calibration holds for: {reason}. "
            "The points were corrected all the same; check them, or calibrate with such a line."
        )
