"""How far the solution can be believed: the figures. `advice.py` puts them into words."""

from dataclasses import dataclass, replace

import numpy as np

from wedgecal.adjustment.effect import movements_m, over_all_points, some_rays
from wedgecal.adjustment.leftovers import Fault, Profile, find_faults, residual_profiles
from wedgecal.adjustment.observations import observe
from wedgecal.adjustment.sample import StripSample
from wedgecal.adjustment.solver import Fit, Problem, run_round
from wedgecal.adjustment.uncertainty import error_by_fov, stands_out, track_cost_m
from wedgecal.adjustment.verification import LeftOut, leave_each_out
from wedgecal.adjustment.weights import SLOPED, misfit_m, residuals_m, shared
from wedgecal.arrays import Floats
from wedgecal.feedback import progress
from wedgecal.timeline import Timeline

_CLEAR_CHANGE, _CLEAR_GAIN = 2.5, 0.7  # in predicted errors; as a share of the misfit before


@dataclass(frozen=True)
class StripFindings:
    heading_deg: float  # of the body, from grid north
    height_m: float
    misfit_before_m: float | None
    misfit_after_m: float | None
    correction_m: float  # how far its trajectory correction moves its points, 3-D RMS
    odd_trajectory: bool
    left_out: LeftOut | None


@dataclass(frozen=True, eq=False)
class Findings:
    """`values` are the starting ones where the change is not `significant`. Only `adjusted` has the corrections."""

    values: Floats
    sigmas: Floats
    corrections: list[Timeline]
    significant: bool
    error_m: float
    track_cost_m: float
    change_m: float
    misfit_before_m: float
    misfit_after_m: float
    misfit_adjusted_m: float
    sloped_patches: int
    strips: list[StripFindings]
    faults: list[Fault]
    profiles: list[Profile]
    height_m: float
    error_by_fov: Floats


def assess(problem: Problem, quick: Problem, fit: Fit) -> Findings:
    with progress("Verifying"):
        samples, state, covariance = problem.samples, fit.state, fit.posterior.covariance
        held = state.knots.sampled([sample.geometry.drift for sample in samples])
        before_m = _residuals_m(fit, observe(samples, fit.patches, problem.start, state.knots, held).distance_m)
        after_m = _uncorrected_residuals_m(fit)
        moved_m = movements_m(samples, problem.start, state.values)
        change_m, faults = over_all_points(samples, moved_m), find_faults(problem, fit)
        from_track_m = track_cost_m(samples, moved_m)
        error_m = float(np.linalg.norm([fit.error_m, from_track_m, *(fault.bias_m for fault in faults)]))

        worthwhile = change_m > _CLEAR_CHANGE * fit.error_m or _misfit_m(after_m) < _CLEAR_GAIN * _misfit_m(before_m)
        significant = worthwhile and stands_out(state.values - problem.start, covariance, fit.effect)
        left_out, kept = leave_each_out(quick, fit), fit
        if not significant:
            # The trajectory corrections have to go with the values that are kept.
            fixed = replace(problem, free=np.zeros(23, bool))
            kept = run_round(fixed, replace(state, values=problem.start), fit.cell_m, fit.patches, refits=0)
            after_m, error_m = _uncorrected_residuals_m(kept), float(np.hypot(error_m, change_m))

        corrections = state.knots.timelines(kept.state.correction)
        strips = [
            StripFindings(
                *_flying(sample, state.values),
                misfit_before_m=_misfit_m(before_m[fit.patches.strip == k]) or None,
                misfit_after_m=_misfit_m(after_m[fit.patches.strip == k]) or None,
                correction_m=_correction_m(sample, state.values, corrections[k]),
                odd_trajectory=bool(state.drift_prior.odd[k]),
                left_out=left_out[k],
            )
            for k, sample in enumerate(samples)
        ]
        height_m = float(np.median([strip.height_m for strip in strips]))
        return Findings(
            values=kept.state.values,
            sigmas=np.sqrt(np.diag(covariance)),
            corrections=corrections,
            significant=significant,
            error_m=error_m,
            track_cost_m=from_track_m,
            change_m=change_m,
            misfit_before_m=_misfit_m(before_m),
            misfit_after_m=_misfit_m(after_m),
            misfit_adjusted_m=kept.misfit_m,
            sloped_patches=int(np.sum(1 - fit.patches.sure_normal[2] ** 2 > SLOPED)),
            strips=strips,
            faults=faults,
            profiles=residual_profiles(problem, fit),
            height_m=height_m,
            error_by_fov=error_by_fov(samples, state.values, covariance, height_m),
        )


def _residuals_m(fit: Fit, distance_m: Floats) -> Floats:
    return np.where(shared(fit.patches), residuals_m(distance_m, fit.lone_weights, fit.patches.patch), np.nan)


def _uncorrected_residuals_m(fit: Fit) -> Floats:
    step = fit.posterior
    return _residuals_m(fit, fit.looks.moved_m(step.d_values, step.d_correction - fit.state.correction))


def _misfit_m(residual_m: Floats) -> float:
    return misfit_m(residual_m[np.isfinite(residual_m)])


def _flying(sample: StripSample, values: Floats) -> tuple[float, float]:
    """The heading, and the height above the ground."""
    rays = some_rays(sample)
    east, north = rays.site_from_body[:, [0, 3]].mean(axis=0)
    below_m = -rays.reach_m(sample.geometry.optics(values, sample.scanner), (0.0, 0.0, 0.0))[2]
    return float(np.degrees(np.arctan2(east, north)) % 360), float(np.median(below_m))


def _correction_m(sample: StripSample, values: Floats, correction: Timeline) -> float:
    rays, optics, arm_m = some_rays(sample), sample.geometry.optics(values, sample.scanner), sample.geometry.lever_arm_m
    shift_m = rays.reach_m(optics, arm_m, correction) - rays.reach_m(optics, arm_m)
    return float(np.sqrt(np.mean(np.sum(shift_m**2, axis=0))))
