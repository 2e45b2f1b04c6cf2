"""Do the trajectory and the points fit together? If not, which usual mistake explains it?

Seen from the right trajectory, the beams draw a crisp pattern. A mistake blurs it, and undoing the right one brings it
back. Nothing is changed unless that makes the pattern several times sharper.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar

from wedgecal.arrays import Floats, nmad
from wedgecal.errors import InputError
from wedgecal.feedback import Notes
from wedgecal.geodesy.gpstime import leap_seconds
from wedgecal.geodesy.localmap import LocalMap
from wedgecal.points import Points
from wedgecal.sensor.pattern import find_pattern, ring_misfit_rad
from wedgecal.survey.navigation import Navigation, Repair
from wedgecal.survey.rays import sightlines
from wedgecal.survey.strips import Strip
from wedgecal.vectors import Vec3

_PROBED_STRIPS, _PROBED_PULSES = 4, 6000
_CRISP_RAD = np.radians(0.002)
_RINGLIKE_RAD = np.radians(2.0)
_SHARPER = 3.0
_GEOID_REACH_M = 130.0
_LEVER_ARM_REACH_M = 3.0


@dataclass(frozen=True, eq=False)
class _View:
    """The covered pulses of one strip, as the scanner saw them."""

    covered_share: float
    time_s: Floats
    ray_m: Floats
    up_body: Floats
    scan_angle_deg: Floats | None

    def beams(self, raised_m: float = 0.0) -> Floats:
        ray_m = self.ray_m + raised_m * self.up_body
        return ray_m / np.linalg.norm(ray_m, axis=0)

    def blur_rad(self, raised_m: float = 0.0) -> float:
        beams = self.beams(raised_m)
        ring_rad = ring_misfit_rad(beams)
        return ring_rad if ring_rad < _RINGLIKE_RAD else min(ring_rad, find_pattern(self.time_s, beams).misfit_rad)

    @property
    def lean_rad(self) -> float:
        """How far forward or back the beams point, on the whole."""
        return float(abs(np.median(np.arctan2(self.ray_m[0], self.ray_m[2]))))


class _Probe:
    def __init__(self, strips: Sequence[tuple[Strip, Points]], local_map: LocalMap, lever_arm_m: Vec3) -> None:
        largest = sorted(strips, key=lambda pair: -len(pair[1]))[:_PROBED_STRIPS]
        lots = np.random.default_rng(0)
        self.strips = [(s, p.take(np.sort(lots.permutation(len(p))[:_PROBED_PULSES]))) for s, p in largest]
        self.local_map, self.lever_arm_m = local_map, lever_arm_m

    def views(self, navigation: Navigation) -> list[_View]:
        views = []
        for strip, pulses in self.strips:
            if (poses := navigation.poses_for(strip)) is None:
                continue
            site_m = self.local_map.frame.to_site(pulses.xyz)
            distance_m, beams, site_from_body = sightlines(
                self.local_map, poses, site_m, pulses.time_s, self.lever_arm_m
            )
            seen = np.isfinite(distance_m)
            if seen.sum() >= 50:
                angles = None if pulses.scan_angle_deg is None else pulses.scan_angle_deg[seen].astype(float)
                up_body = site_from_body[seen, 6:9].T.astype(float)
                views.append(_View(seen.mean(), pulses.time_s[seen], (distance_m * beams)[:, seen], up_body, angles))
        return views


def diagnose(
    navigation: Navigation, strips: Sequence[tuple[Strip, Points]], local_map: LocalMap, lever_arm_m: Vec3, notes: Notes
) -> Navigation:
    """`navigation`, repaired where the cause is certain. Raises where the heights do not fit."""
    probe = _Probe(strips, local_map, lever_arm_m)
    views = probe.views(navigation)
    if views and _blur_rad(views) < _CRISP_RAD:
        return navigation
    if repaired := _repair_time(navigation, probe, views, notes):
        navigation, views = repaired, probe.views(repaired)
    if views and (repaired := _repair_attitude(navigation, probe, views, notes)):
        navigation, views = repaired, probe.views(repaired)
    if views:
        _check_heights(navigation, views, notes)
    return navigation


def _blur_rad(views: Sequence[_View], raised_m: float = 0.0) -> float:
    """The geometric mean over the strips. Flowers are slow to judge, and count only where there is nothing else."""
    rings = [view for view in views if ring_misfit_rad(view.beams()) < _RINGLIKE_RAD]
    return float(np.exp(np.mean([np.log(view.blur_rad(raised_m) + 1e-7) for view in rings or views[:1]])))


def _repair_time(navigation: Navigation, probe: _Probe, views: list[_View], notes: Notes) -> Navigation | None:
    if not probe.strips:
        return None
    blur_rad = _blur_rad(views) if views else np.radians(1.0)
    lean_rad = np.mean([view.lean_rad for view in views]) if views else np.pi
    if blur_rad < np.radians(0.1) and lean_rad < np.radians(25):
        return None
    found = []
    for leap_s, sign in product(leap_seconds(probe.strips[0][0].start_s), (-1, 1)):
        candidate = replace(navigation, repair=Repair(delay_s=sign * leap_s))
        shifted = probe.views(candidate)
        if len(shifted) >= max(len(views), 1) and np.mean([view.covered_share for view in shifted]) > 0.8:
            new_lean_rad = np.mean([view.lean_rad for view in shifted])
            new_blur_rad = _blur_rad(shifted)
            upright = views and lean_rad > np.radians(35) and new_lean_rad < np.radians(10) and new_blur_rad < blur_rad
            if new_blur_rad < blur_rad / _SHARPER or upright:
                found.append((new_blur_rad, candidate))
    if not found:
        return None
    best = min(found, key=lambda pair: pair[0])[1]
    in_utc = "The points' times are" if best.repair.delay_s < 0 else f"The times in {navigation.names} are"
    notes.add(f"{in_utc} in UTC, {abs(best.repair.delay_s):.0f} s behind GPS time; that was allowed for.")
    return best


def _repair_attitude(navigation: Navigation, probe: _Probe, views: list[_View], notes: Notes) -> Navigation | None:
    blur_rad = _blur_rad(views)
    if blur_rad < _CRISP_RAD:
        return None
    now = navigation.repair
    repairs = [
        replace(now, swapped=s, roll_sign=r, pitch_sign=p) for s, r, p in product((False, True), (1, -1), (1, -1))
    ]
    repairs = [*repairs[1:], replace(now, heading_sign=-1), replace(now, convergences=1), replace(now, convergences=-1)]
    blurs_rad = [_blur_rad(probe.views(replace(navigation, repair=repair))) for repair in repairs]
    best = repairs[int(np.argmin(blurs_rad))]
    if min(blurs_rad) > blur_rad / _SHARPER:
        return None
    mistakes = {
        "roll and pitch are swapped": best.swapped,
        "roll is negated": best.roll_sign < 0,
        "pitch is negated": best.pitch_sign < 0,
        "the heading runs counter-clockwise": best.heading_sign < 0,
        "headings are from grid north (--grid-north)": best.convergences > 0,
        "headings are from true north (no --grid-north)": best.convergences < 0,
    }
    notes.add(
        f"{navigation.names}: {' and '.join(mistake for mistake, made in mistakes.items() if made)}, as the scan "
        f"pattern shows (it is blurred by {np.degrees(blur_rad):.3f}° as given, and by "
        f"{np.degrees(min(blurs_rad)):.3f}° so). That was put right."
    )
    return replace(navigation, repair=best)


def _check_heights(navigation: Navigation, views: list[_View], notes: Notes) -> None:
    below_m = float(np.median([np.median(-np.sum(view.ray_m * view.up_body, axis=0)) for view in views]))
    if below_m <= 0:
        raise InputError(
            f"{navigation.names} lies {-below_m:.0f} m below the points. If their heights are in feet, give --z-unit; "
            "if they are above the geoid, give --geoid."
        )
    blur_rad = _blur_rad(views)
    if blur_rad < _CRISP_RAD / 4:
        return
    bounds = (-_GEOID_REACH_M, min(_GEOID_REACH_M, 0.9 * below_m))
    sharpest = minimize_scalar(lambda m: _blur_rad(views, m), bounds=bounds, method="bounded", options={"xatol": 0.02})
    raised_m, certain = float(sharpest.x), sharpest.fun < blur_rad / _SHARPER
    evidence = "the scan pattern is blurred"
    if not certain:
        # Scan angles are coarse, and a calibration scales them by up to 1 %, so only a large disagreement counts.
        raised_m, gain = _height_from_scan_angles(views)
        if abs(raised_m) < 0.015 * below_m or gain < 1.15:
            return
        evidence, certain = "the scan angles disagree with the ranges", gain > 1.5 and abs(raised_m) > 0.02 * below_m
    if abs(raised_m) < 0.3:
        return
    geoid = navigation.frame.geoid
    way_out = "check the --geoid grid" if callable(geoid) else f"give --geoid {geoid + raised_m:.1f} or a geoid grid"
    if abs(raised_m) < _LEVER_ARM_REACH_M:
        way_out, certain = f"{way_out}; if the scanner is not at the trajectory's point, give --lever-arm", False
    elif abs(raised_m) > 0.95 * _GEOID_REACH_M:
        way_out = "give --geoid; if they are in another unit, give --z-unit"
    message = (
        f"The points' heights do not fit {navigation.names}: {evidence} unless they lie about {abs(raised_m):.1f} m "
        f"{'higher' if raised_m > 0 else 'lower'}. If they are heights above the geoid, {way_out}."
    )
    if certain:
        raise InputError(message)
    notes.add(message)


def _height_from_scan_angles(views: list[_View]) -> tuple[float, float]:
    """The rise that makes the across-track angles match the scan angle field, and by what factor it cuts the misfit."""
    filled = [(v, v.scan_angle_deg) for v in views if v.scan_angle_deg is not None and np.ptp(v.scan_angle_deg) > 5]
    if not filled:
        return 0.0, 1.0

    def misfit_deg(raised_m: float) -> float:
        return float(np.mean([scan_angle_misfit_deg(v.beams(raised_m), v.up_body, angles) for v, angles in filled]))

    nearest_m = min(float(np.median(view.ray_m[2])) for view, _ in filled)
    best = minimize_scalar(
        misfit_deg, bounds=(-3 * nearest_m, 0.8 * nearest_m), method="bounded", options={"xatol": 0.05}
    )
    return float(best.x), misfit_deg(0.0) / max(best.fun, 1e-4)


def scan_angle_misfit_deg(beams: Floats, up_body: Floats, scan_angle_deg: Floats) -> float:
    """The scatter of the scan angle field about the across-track angle, by whichever usual definition fits it best."""
    roll_rad = np.arctan2(-up_body[1], -up_body[2])
    off_axis_rad = np.arctan2(np.hypot(beams[0], beams[1]), beams[2])
    definitions = (np.arctan2(beams[1], beams[2]), np.arcsin(beams[1]), np.sign(beams[1]) * off_axis_rad)
    misses_deg = (
        np.degrees(across_rad - with_roll * roll_rad) - sign * scan_angle_deg
        for across_rad, with_roll, sign in product(definitions, (0, 1), (1, -1))
    )
    return min(float(np.std(np.clip(miss - np.median(miss), -5 * nmad(miss), 5 * nmad(miss)))) for miss in misses_deg)
