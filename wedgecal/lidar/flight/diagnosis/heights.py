"""Are the points' heights in the trajectory's system and unit?

If they are not, the scan pattern sways with the aircraft and swells with the ground, and the scan angles are off scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from wedgecal.core.arrays import Floats
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes
from wedgecal.geodesy.units import FOOT_M
from wedgecal.lidar.flight.diagnosis.scatter import (
    GEOID_REACH_M,
    SHAPELESS,
    SHARPER,
    TIME_BLOCKS,
    WIDEST_SCATTER_RAD,
    View,
    model_error_rad,
    scan_angle_misfit_deg,
)
from wedgecal.lidar.flight.navigation import Navigation

LEVER_ARM_REACH_M = 3.0  # no antenna is further from its scanner
_NEGLIGIBLE_M = 0.3  # a range offset, or the path through the glass, can be as much
_CRISP = 5e-5  # a scatter, as a share of the pattern's size, that rounding alone leaves
# Sigmas from a few blocks of time are rough, so many are asked for. The fewer, the more must bear them out.
_SIGMAS_WITH_ANGLES, _SIGMAS_IF_SHARPER, _SIGMAS_TO_WARN, _SIGMAS_ALONE = 4.0, 5.0, 6.0, 15.0
# Shares of the flying height: what a calibration can do to the pattern, and to the scale of the scan angles.
_PATTERN_SHARE, _ANGLES_SHARE = 0.005, 0.015
_CERTAIN_SHARE = 0.02  # clear of both
_AGREEING_SHARE = 0.01  # the two ways of finding the rise may differ by about as much
_PRECISE_SHARE = 0.003  # a pattern that gives the rise so well is better than the scan angles
# The factors by which a rise must mend the scan angles: to count at all, to stop the run, and to count by itself.
_SOME_GAIN, _CLEAR_GAIN, _DECISIVE_GAIN = 1.1, 1.5, 10.0
_LEAST_SPAN_DEG = 5.0  # whole degrees show no scale over less
_OTHER_ANGLE_DEG = 1.0  # a field that misses by so much at any height holds some other angle
_FIRST_RISES = 0.3, 0.5, 0.7, -0.5, -1, -2, -3  # shares of the flying height, which leave from 0.3 to 4 times of it
_MOST_ROUNDS = 8  # if these do not settle it, no height does
_SETTLED_M, _SETTLED_SIGMAS = _NEGLIGIBLE_M / 10, 0.3  # a step that does not matter, or is lost in its error
_NEAREST = 0.6  # of the way up to the scanner in one step, so that the points stay below it


@dataclass(frozen=True)
class _Rise:
    """What must be added to the heights, and the scatter that is then left."""

    metres: float
    sigma_m: float
    scatter: float


def check_heights(navigation: Navigation, views: Sequence[View], notes: Notes) -> None:
    """Raises where the heights cannot be right, and warns where they may not be."""
    below_m = float(np.median([np.median(view.depth_m) for view in views]))
    if below_m <= 0:
        raise InputError(
            f"{navigation.names} lies {-below_m:.0f} m below the points. If their heights are in feet, give --z-unit; "
            "if they are above the geoid, give --geoid."
        )
    rise = _rise_from_pattern(views)
    if rise.scatter > _CRISP or abs(rise.metres) > LEVER_ARM_REACH_M:
        _check_unit(navigation, views, rise)
    rise_m, evidence = rise.metres, "the scan pattern is blurred"
    gain, sigmas = _relative_scatter(views) / rise.scatter, abs(rise.metres) / rise.sigma_m
    is_large = abs(rise_m) > _PATTERN_SHARE * below_m
    certain = (gain > SHARPER and sigmas > _SIGMAS_IF_SHARPER) or (sigmas > _SIGMAS_ALONE and is_large)
    if not certain:
        if abs(rise_m) + 3 * rise.sigma_m < max(LEVER_ARM_REACH_M, _PATTERN_SHARE * below_m):
            return
        by_angles_m, gain = _rise_from_scan_angles(views)
        agree = abs(by_angles_m - rise_m) < _SIGMAS_WITH_ANGLES * rise.sigma_m + _AGREEING_SHARE * below_m
        least_share = _PATTERN_SHARE if sigmas > _SIGMAS_WITH_ANGLES or gain > _DECISIVE_GAIN else _ANGLES_SHARE
        if agree and gain > _SOME_GAIN and abs(by_angles_m) > least_share * below_m:
            rise_m = rise_m if rise.sigma_m < _PRECISE_SHARE * below_m else by_angles_m
            evidence = "the scan angles disagree with the ranges"
            certain = gain > _CLEAR_GAIN and abs(rise_m) > _CERTAIN_SHARE * below_m
        elif sigmas < _SIGMAS_TO_WARN:
            return
    if abs(rise_m) < _NEGLIGIBLE_M:
        return
    geoid = navigation.frame.geoid
    way_out = "check the --geoid grid" if callable(geoid) else f"give --geoid {geoid + rise_m:.1f} or a geoid grid"
    if abs(rise_m) < LEVER_ARM_REACH_M:
        way_out, certain = f"{way_out}; if the scanner is not at the trajectory's point, give --lever-arm", False
    elif abs(rise_m) > GEOID_REACH_M:
        way_out = "give --geoid; if they or the trajectory's are in another unit, give --z-unit or --trajectory-columns"
    message = (
        f"The points' heights {'do' if certain else 'may'} not fit {navigation.names}: {evidence} unless they lie "
        f"about {abs(rise_m):.1f} m {'higher' if rise_m > 0 else 'lower'}. "
        f"If they are heights above the geoid, {way_out}."
    )
    if certain:
        raise InputError(message)
    notes.add(message)


def heights_explain(views: Sequence[View]) -> bool:
    """Whether some change of height alone makes the patterns sharp."""
    return _rise_from_pattern(views).scatter < SHAPELESS / SHARPER


def _relative_scatter(views: Sequence[View]) -> float:
    return float(np.exp(np.mean(np.log([view.relative_scatter for view in views]))))


def first_rise_m(views: Sequence[View], lowest_m: float) -> float:
    """Below a drone, a geoid is as large as the flying height, and a flower shows only once it is allowed for."""
    if _relative_scatter(views) < SHAPELESS:
        return 0.0
    rises_m = [share * lowest_m for share in _FIRST_RISES if abs(share * lowest_m) < GEOID_REACH_M]
    scatter, rise_m = min(((_relative_scatter([views[0].raised(m)]), m) for m in rises_m), default=(np.inf, 0.0))
    return rise_m if scatter < _relative_scatter(views[:1]) / SHARPER else 0.0


def _rise_from_pattern(views: Sequence[View]) -> _Rise:
    """Least squares. Its error comes from the scatter among blocks of time, as a trajectory's own errors are slow."""
    lowest_m = min(float(np.median(view.depth_m)) for view in views)
    rise_m, sigma_m = first_rise_m(views, lowest_m), np.inf
    raised = [view.raised(rise_m) for view in views] if rise_m else views
    for _ in range(_MOST_ROUNDS):
        usable = [view.misfit for view in raised if view.misfit.scatter_rad < WIDEST_SCATTER_RAD]
        if not usable:
            return _Rise(0.0, np.inf, _relative_scatter(views))
        pulls = np.concatenate([_block_sums(-m.weights * m.per_m * m.angle_rad) for m in usable])
        strengths = np.concatenate([_block_sums(m.weights * m.per_m**2) for m in usable]) + 1e-20
        step_m = pulls.sum() / strengths.sum()
        without_each_m = (pulls.sum() - pulls) / np.maximum(strengths.sum() - strengths, 1e-20)
        floor = sum(np.sum(m.weights) * model_error_rad(m.angle_rad) ** 2 for m in usable)
        sigma_m = float(np.sqrt(len(pulls) * np.var(without_each_m) + (1 + floor) / strengths.sum()))
        if abs(step_m) < max(_SETTLED_M, _SETTLED_SIGMAS * sigma_m):
            break
        rise_m += float(np.clip(step_m, -abs(lowest_m - rise_m), _NEAREST * abs(lowest_m - rise_m)))
        raised = [view.raised(rise_m) for view in views]
    else:
        sigma_m = np.inf
    return _Rise(rise_m, sigma_m, _relative_scatter(raised))


def _block_sums(values: Floats) -> Floats:
    return np.array([block.sum() for block in np.array_split(values, TIME_BLOCKS)])


def _check_unit(navigation: Navigation, views: Sequence[View], as_given: _Rise) -> None:
    in_metres = navigation.frame.z_unit_m == 1
    factor = FOOT_M if in_metres else 1 / navigation.frame.z_unit_m
    scaled = [view.raised((factor - 1) * view.site_m[2]) for view in views]
    if min(np.median(view.depth_m) for view in scaled) > 0:
        rise = _rise_from_pattern(scaled)
        if rise.scatter < min(as_given.scatter, SHAPELESS / SHARPER) / SHARPER and abs(rise.metres) < GEOID_REACH_M:
            unit, option = ("feet", "ft or --z-unit us-ft") if in_metres else ("metres", "m")
            raise InputError(
                f"The points' heights do not fit {navigation.names}: the scan pattern is blurred unless they are in "
                f"{unit}. Give --z-unit {option}."
            )


def _rise_from_scan_angles(views: Sequence[View]) -> tuple[float, float]:
    """The rise that makes the across-track angles match the scan angle field, and by what factor it helps."""
    filled = [
        (view, known, field[known])
        for view in views
        if (field := view.scan_angle_deg) is not None
        and (known := np.isfinite(field)).any()
        and np.ptp(field[known]) > _LEAST_SPAN_DEG
    ]
    lowest_m = min((float(np.median(view.depth_m)) for view, _, _ in filled), default=0.0)
    if lowest_m <= 0:
        return 0.0, 1.0

    def misfit_deg(rise_m: float) -> float:
        seen = ((view.raised(rise_m).beams[:, known], view.up_body[:, known], field) for view, known, field in filled)
        return float(np.mean([scan_angle_misfit_deg(*each) for each in seen]))

    best = minimize_scalar(misfit_deg, bounds=(-3 * lowest_m, 0.8 * lowest_m), method="bounded", options={"xatol": 0.1})
    return (float(best.x), misfit_deg(0.0) / max(best.fun, 1e-4)) if best.fun < _OTHER_ANGLE_DEG else (0.0, 1.0)
