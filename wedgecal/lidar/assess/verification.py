"""Leaving each strip out in turn, and seeing how it fits a solution that it took no part in."""

from dataclasses import dataclass

import numpy as np

from wedgecal.core.arrays import Floats, Ints, rms
from wedgecal.estimation.step import State
from wedgecal.estimation.weights import from_the_others, robust_sigma
from wedgecal.lidar.adjust.patches import SLOPED
from wedgecal.lidar.adjust.solver import Equations

_MOST_SOLUTIONS, _SOLUTIONS_FOR_MANY = 12, 5  # many strips are left out several at a time, each of them once
_FEWEST_PLANES, _ENOUGH_PLANES = 20, 200  # for a median; for a mean variance


@dataclass(frozen=True)
class LeftOut:
    """One strip, with no trajectory correction, against the planes of the others under their calibration.

    `expected_m` is what noise, a usual trajectory and the others' uncertain calibration would give.
    """

    misfit_m: float
    height_offset_m: float | None
    expected_m: float


def leave_each_out(equations: Equations, state: State) -> list[LeftOut | None]:
    """None for a strip that overlaps no other."""
    patches, count = equations.patches, len(state.drifts)
    results: list[LeftOut | None] = [None] * count
    solutions = count if count <= _MOST_SOLUTIONS else _SOLUTIONS_FOR_MANY
    for turn in range(solutions if count > 1 else 0):
        others = equations.weights * (patches.strip % solutions != turn)
        posterior = state.posterior(equations.normals(state, others))
        posterior.drop_factor()
        distance_m = equations.observations.after(posterior.d_values, posterior.d_correction)
        apart_m, support = from_the_others(distance_m, others + 1e-12, patches.patch)
        for strip in range(turn, count, solutions):
            rows = np.flatnonzero((patches.strip == strip) & (support > 1e-3))
            if len(rows) >= _FEWEST_PLANES:
                level, some = rows[patches.steepness[rows] < SLOPED], rows[:: 1 + len(rows) // _ENOUGH_PLANES]
                results[strip] = LeftOut(
                    misfit_m=robust_sigma(apart_m[rows]),
                    height_offset_m=float(np.median(apart_m[level])) if len(level) else None,
                    expected_m=_expected_m(
                        equations, others, posterior.covariance, state.drift_prior.usual_level[strip], some
                    ),
                )
    return results


def _expected_m(equations: Equations, others: Floats, covariance: Floats, drift_sigmas: Floats, rows: Ints) -> float:
    patches, observations = equations.patches, equations.observations
    table, used = observations.table[:, :-1], np.ix_(observations.parameters, observations.parameters)
    first, last = (np.searchsorted(patches.patch, patches.patch[rows], side=side) for side in ("left", "right"))
    starts = np.cumsum(counts := last - first) - counts
    members = np.repeat(first - starts, counts) + np.arange(counts.sum())  # of each row's patch
    weights = others[members, None]
    by_values = table[rows] - np.add.reduceat(weights * table[members], starts) / np.add.reduceat(weights, starts)
    variance_m2 = np.sum(by_values @ covariance[used] * by_values, axis=1)
    variance_m2 += 2 * observations.by_drift(rows) ** 2 @ drift_sigmas**2  # its own trajectory, and that of the others
    return rms(np.sqrt(variance_m2 + patches.variance_m2[rows]))
