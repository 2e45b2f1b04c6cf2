"""How far the solution can be believed."""

from dataclasses import dataclass

import numpy as np

from wedgecal.adjustment.effect import movements_m, over_all_points
from wedgecal.adjustment.observations import observe
from wedgecal.adjustment.solver import Fit, Problem
from wedgecal.adjustment.weights import misfit_m, residuals_m, shared
from wedgecal.arrays import Floats
from wedgecal.feedback import Notes
from wedgecal.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Findings:
    values: Floats
    sigmas: Floats
    corrections: list[Timeline]
    error_m: float
    change_m: float
    misfit_before_m: float
    misfit_after_m: float
    misfit_adjusted_m: float


def assess(problem: Problem, fit: Fit, notes: Notes) -> Findings:
    state, patches = fit.state, fit.patches
    held = state.knots.sampled([sample.geometry.drift for sample in problem.samples])
    before_m = observe(problem.samples, patches, problem.start, state.knots, held).distance_m
    after_m = fit.looks.moved_m(fit.posterior.d_values, fit.posterior.d_correction - state.correction)
    misfits_m = [
        misfit_m(residuals_m(d, fit.weights.look, patches.patch)[shared(patches)]) for d in (before_m, after_m)
    ]
    change_m = over_all_points(problem.samples, movements_m(problem.samples, problem.start, state.values))
    sigmas = np.sqrt(np.diag(fit.posterior.covariance))
    return Findings(
        state.values, sigmas, state.knots.timelines(state.correction), fit.error_m, change_m, *misfits_m, fit.misfit_m
    )
