"""For each strip: where the scanner was, what pattern it drew, and how its wedges turned."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wedgecal.arrays import Floats
from wedgecal.errors import InputError
from wedgecal.feedback import Notes
from wedgecal.formats.adjustments import Adjustments
from wedgecal.geodesy.localmap import LocalMap
from wedgecal.geodesy.poses import Poses, make_poses
from wedgecal.jit import map_threads
from wedgecal.points import CHANNEL_SHIFT, Points
from wedgecal.sensor.calibration import Scanner
from wedgecal.sensor.cone import widest_fov_deg, with_widest_fov
from wedgecal.sensor.motion import WedgeMotion, fit_motion
from wedgecal.sensor.optics import Optics, body_from_scanner, make_optics
from wedgecal.sensor.pattern import WEDGE_PATTERNS, Pattern, find_pattern
from wedgecal.survey.diagnosis import diagnose
from wedgecal.survey.navigation import Navigation
from wedgecal.survey.rays import NO_DRIFT, sightlines
from wedgecal.survey.strips import Strip, StripIndex
from wedgecal.survey.track import FittedTrack, NoTrack, fit_track
from wedgecal.timeline import Timeline
from wedgecal.vectors import Vec3

_RIM_TOLERANCE_DEG = 0.3  # a calibration that is not declared moves the rim by up to this
_ROOM_BEYOND_CIRCLE = 1.1  # as the default design has around a 40° circle


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known of how the points were made."""

    local_map: LocalMap
    navigation: Navigation | None
    values: Floats
    scanner: Scanner
    adjustments: Adjustments | None
    rounding_m: float
    where: str  # the files, for messages


@dataclass(frozen=True, eq=False)
class StripGeometry:
    """All that is needed to turn a strip's points into rays. `motion` is None where no wedge model is used."""

    strip: Strip
    poses: Poses
    lever_arm_m: Vec3
    drift: Timeline  # the trajectory correction that the points already hold
    track: FittedTrack | None = None
    motion: WedgeMotion | None = None

    def optics(self, values: Floats, scanner: Scanner) -> Optics:
        return make_optics(values, scanner, self.motion.mode.rps[1] if self.motion else 0.0)

    def sightlines(self, local_map: LocalMap, site_m: Floats, time_s: Floats) -> tuple[Floats, Floats, Floats]:
        return sightlines(local_map, self.poses, site_m, time_s, self.lever_arm_m, self.drift)


@dataclass(frozen=True, eq=False)
class Sighting:
    """A strip's geometry, and its sampled pulses as the scanner saw them."""

    geometry: StripGeometry
    covered_share: float
    time_s: Floats
    beams_body: Floats
    range_m: Floats
    pattern: Pattern


@dataclass(frozen=True)
class Unsighted:
    strip: Strip
    error: InputError
    cause: str  # a clause, for a warning


def pulses_by_strip(index: StripIndex, pulses: Points) -> list[Points]:
    """Each strip's pulses from its main channel, in the order of their continuous times, each time once."""
    labels = index.labels(pulses)
    pulses = replace(pulses, time_s=index.continuous_s(pulses.time_s))
    order = np.lexsort((pulses.time_s, labels))
    edges = np.searchsorted(labels[order], np.arange(len(index.strips) + 1))
    strips = []
    for rows in map(lambda a, b: order[a:b], edges[:-1], edges[1:]):
        channel = pulses.flags[rows] >> CHANNEL_SHIFT
        counts = np.bincount(channel, minlength=1)
        rows = rows[channel == np.argmax(counts > 0.5 * counts.max())]
        strips.append(pulses.take(rows[np.diff(pulses.time_s[rows], prepend=-np.inf) > 0]))
    return strips


def sight_strips(
    strips: Sequence[Strip],
    pulses: Sequence[Points],
    setting: Setting,
    notes: Notes,
    on_misfit: Callable[[InputError], None] | None = None,
) -> list[Sighting | Unsighted]:
    """Place the scanner for each strip, by the trajectory or else by a fitted track."""
    require_fine_times(strips, setting.where)
    pairs = list(zip(strips, pulses, strict=True))
    if setting.navigation:
        navigation = diagnose(setting.navigation, pairs, setting.local_map, setting.scanner.lever_arm, notes, on_misfit)
        setting = replace(setting, navigation=navigation)
    return map_threads(lambda pair: _sight(*pair, setting), pairs)


def require_fine_times(strips: Sequence[Strip], where: str) -> None:
    if not any(strip.end_s for strip in strips):
        raise InputError(
            f"{where}: the points have no GPS time, so they cannot be traced back to the scanner. "
            "Export them again in a point format with time (1, 3, or 6 and above)."
        )
    for strip in strips:
        if strip.coarse_time and not strip.minor:
            raise InputError(
                f"{where}: the GPS times of strip {strip.number} have been through a float32, and come in steps of "
                f"{np.spacing(np.float32(abs(strip.end_s))):g} s. That is too coarse to place the scanner. "
                "Export the points again with 64-bit times."
            )


def choose_design(sightings: Sequence[Sighting], stated: Mapping[str, Any], notes: Notes) -> Scanner:
    """The stated design, with an apex that can draw the patterns seen."""
    scanner = Scanner(**stated)
    reach_deg = widest_fov_deg(scanner)
    rims_deg = [each.pattern.fov_deg for each in sightings if each.pattern.kind == "flower"]
    circle_deg = max((each.pattern.fov_deg for each in sightings if each.pattern.kind == "circle"), default=0.0)
    if rims_deg and abs(max(rims_deg) - reach_deg) > _RIM_TOLERANCE_DEG:
        seen_deg = needed_deg = max(*rims_deg, circle_deg)
    elif circle_deg > reach_deg + 0.02 and not rims_deg:
        seen_deg, needed_deg = circle_deg, circle_deg * _ROOM_BEYOND_CIRCLE
    else:
        return scanner
    chosen = with_widest_fov(scanner, needed_deg)
    notes.add(
        f"The strips show a {seen_deg:.2f}° field of view, but wedges of {scanner.apex:g}° and index {scanner.index:g} "
        f"span {reach_deg:.2f}°. An apex of {chosen.apex:g}° was taken instead; "
        "give --apex and --index if you know them."
    )
    return chosen


def with_motion(sighting: Sighting, setting: Setting, scanner: Scanner) -> StripGeometry | Unsighted:
    geometry, pattern = sighting.geometry, sighting.pattern
    if pattern.kind not in WEDGE_PATTERNS:
        shape = {"line": "a line, as from a mirror or polygon"}.get(pattern.kind, "neither a circle nor a flower")
        cause = (
            f"its scan pattern is {shape}" if len(sighting.time_s) >= 50 else "it has too few points to show a pattern"
        )
        return Unsighted(geometry.strip, _no_wedges(geometry.strip, cause, setting), cause)
    noise_rad = max(setting.rounding_m / float(np.median(sighting.range_m)), 3e-7)
    motion = fit_motion(pattern, sighting.time_s, sighting.beams_body, noise_rad, setting.values, scanner)
    return replace(geometry, motion=motion)


def _sight(strip: Strip, pulses: Points, setting: Setting) -> Sighting | Unsighted:
    drift = (setting.adjustments and setting.adjustments.for_span(strip.start_s, strip.end_s, strip.number)) or NO_DRIFT
    frame = setting.local_map.frame
    if setting.navigation:
        poses = setting.navigation.poses_for(strip)
        if poses is None:
            error = setting.navigation.explain_missing(strip, setting.where)
            return Unsighted(strip, error, "the trajectory does not cover it")
        geometry = StripGeometry(strip, poses, setting.scanner.lever_arm, drift)
    else:
        try:
            track = fit_track(pulses, frame, setting.values, setting.scanner)
        except NoTrack as cause:
            error = InputError(
                f"{setting.where}: no trajectory was given, and no track can be fitted to strip {strip.number}: "
                f"{cause}. A track can be had only from a wide enough piece of a wedge scanner's circle. "
                "Give the trajectory with --trajectory; scanners that have no wedges also need --estimate misalignment."
            )
            return Unsighted(strip, error, f"no track can be fitted to it: {cause}")
        geometry = StripGeometry(strip, make_poses(track.trajectory), (0.0, 0.0, 0.0), drift, track)
    distance_m, beams, _ = geometry.sightlines(setting.local_map, frame.to_site(pulses.xyz), pulses.time_s)
    seen = np.isfinite(distance_m)
    time_s, beams = pulses.time_s[seen], beams[:, seen]
    pattern = find_pattern(time_s, body_from_scanner(setting.values).T @ beams)
    covered_share = float(geometry.poses.covers(pulses.time_s).mean()) if len(pulses) else 1.0
    return Sighting(geometry, covered_share, time_s, beams, distance_m[seen], pattern)


def _no_wedges(strip: Strip, cause: str, setting: Setting) -> InputError:
    return InputError(
        f"{setting.where}: wedge values need a wedge scanner, but strip {strip.number} does not show one: {cause}. "
        "For a scanner that has no wedges, only the IMU angles and the range offset apply (--estimate misalignment). "
        "If it has wedges, check that --trajectory, --lever-arm and --processed-with are those that made the points."
    )
