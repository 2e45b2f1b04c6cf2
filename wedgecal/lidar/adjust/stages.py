"""The stages of the adjustment. Each takes the solution so far, and runs rounds until it has done its part."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from wedgecal.core.arrays import Floats
from wedgecal.core.grid import block_ranks, near_places
from wedgecal.core.jit import map_threads
from wedgecal.estimation.drift import DriftPrior
from wedgecal.estimation.knots import Knots
from wedgecal.estimation.parameters import Prior
from wedgecal.estimation.step import State
from wedgecal.estimation.weights import OUTLIER_SIGMAS
from wedgecal.lidar.adjust.cells import Grid, choose_grid
from wedgecal.lidar.adjust.control import judge_control
from wedgecal.lidar.adjust.faults import Faults, weigh_faults
from wedgecal.lidar.adjust.preparation import Prepared, with_other_faster_wedge
from wedgecal.lidar.adjust.sample import StripSample, spans_s, typical_range_m
from wedgecal.lidar.adjust.solver import Fit, NoOverlap, Problem, run_round, select

logger = logging.getLogger(__name__)

_QUICK_POINTS = 600_000  # enough to come within the noise, at a fifth of the cost of a full sample
_QUICK_BLOCK_CELLS, _NEAR_CONTROL_CELLS = 16, 2.5  # a tile; and room round a control point's patch for it to move
_MUCH_CONTROL = 200  # that room round more points would outweigh the quick sample, so they keep one cell each
_FEWEST_QUICK_POINTS = 1000  # a strip with fewer keeps them all, so that it stays tied to the others
# Steps, in cells, so small that the same patches would be chosen again; and that the strips are close.
_SAME_PATCHES_CELLS, _CLOSE_CELLS = 0.04, 0.02
_APART_TILT, _FAR_APART_TILT = 0.05, 0.3  # between the planes of strips that are a degree off, and 8° off
_FINER = 0.8  # a smaller change of the cell is not worth more rounds
_CLEARLY_BETTER = 0.99, 25.0  # in chi-square: a share, for the noise of the weights, and 5 sigma
_HOPELESS_CELLS, _HOPELESS_MISFITS = 0.1, 2.0  # once its steps are so small, a misfit hardly falls any more
_STALLED = 0.9  # of the misfit a round before; one that is converging falls by half or more
_KNOT_STEPS_S = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0, 64.0, 128.0)
# Multiplications in one factorisation: a few hundredths of a second for the finest knots, which gain little, and half
# a second for any. The count of knots bounds the band's memory.
_AFFORDABLE_FINEST, _AFFORDABLE, _MOST_KNOTS = 5e8, 8e9, 6000
_MOST_REPEATED = 50_000  # scan planes. So many on few patches come from dozens of strips, and would fill the memory
_MOST_WEIGHINGS = 3
FEW_STRIPS = 12  # among so few, even the quick sample shows every overlap


@dataclass(frozen=True, eq=False)
class Solution:
    """`quick` is `problem` on fewer blocks of the site, for the rounds that only have to come close."""

    problem: Problem
    quick: Problem
    fit: Fit
    faults: Faults | None = None  # once they have been weighed


def come_close(problem: Problem, prior: Prior) -> Solution:
    """From a cell or two apart to the noise, with one straight trajectory correction for each strip."""
    grid = choose_grid(problem.samples, prior.mean)
    quick = _fewer_blocks(problem, prior.mean, grid)
    fit = converge(quick, prior, grid, prior.mean)
    if len(problem.samples) > 1 and not fit.patches.tied_strips(len(problem.samples)).any():
        raise NoOverlap  # one strip is a weak but honest job; several that never meet are a mistake
    return Solution(problem, quick, fit)


def converge(problem: Problem, prior: Prior, grid: Grid, values: Floats) -> Fit:
    samples = problem.samples
    drift_prior = DriftPrior.initial(len(samples), problem.navigation_sigmas, typical_range_m(samples))
    state = State.initial(values, prior, Knots.spaced(spans_s(samples), np.inf), drift_prior)
    for _ in range(15):
        fit = run_round(
            problem, state, grid, select(problem, state, grid, _FAR_APART_TILT if grid.rough else _APART_TILT)
        )
        state = fit.state
        if fit.step_m < max(_CLOSE_CELLS * grid.cell_m, 0.5 * fit.error_m) and not fit.widened:
            break
    return fit


def order_wedges(solution: Solution, prepared: Prepared) -> Solution:
    """One flower cannot show which wedge is the faster. So both readings are solved, and the better one is kept."""
    problem, quick, fit = solution.problem, solution.quick, solution.fit
    if prepared.wedge_order_known or not any(sample.is_flower for sample in quick.samples):
        return solution
    other = replace(quick, samples=with_other_faster_wedge(prepared, quick.samples))
    if not _fits_better(quick, other, fit):
        return solution
    problem = replace(problem, samples=with_other_faster_wedge(prepared, problem.samples))
    return Solution(problem, other, converge(other, fit.state.prior, fit.grid, fit.state.prior.mean))


def shrink_cells(solution: Solution) -> Solution:
    """A wrong calibration smears each scan, which passes for noise and makes the cells too large."""
    state, grid = solution.fit.state, choose_grid(solution.quick.samples, solution.fit.state.values)
    if grid.cell_m >= _FINER * solution.fit.grid.cell_m:
        return solution
    return replace(solution, fit=converge(solution.quick, state.prior, grid, state.values))


def bend_trajectory(solution: Solution) -> Solution:
    """Give the trajectory's correction its knots, and size its prior from the data."""
    problem, fit = solution.problem, solution.fit
    patches = select(problem, fit.state, fit.grid) if len(problem.samples) > FEW_STRIPS else fit.patches
    for step_s in _KNOT_STEPS_S:
        knots = Knots.spaced(spans_s(problem.samples), step_s)
        affordable = _AFFORDABLE_FINEST if step_s == _KNOT_STEPS_S[0] else _AFFORDABLE
        if len(knots) <= _MOST_KNOTS and patches.layout(knots).cost <= affordable:
            break
    state = replace(fit.state.on_knots(knots), drift_prior=fit.state.drift_prior.with_suspects_forgotten())
    return replace(solution, fit=settle(solution.quick, state, fit.grid))


def settle(quick: Problem, state: State, grid: Grid) -> Fit:
    """At least two rounds, since the first only finds the weights."""
    fit = run_round(quick, state, grid, select(quick, state, grid), refits=3)
    for _ in range(5):
        fit.posterior.drop_factor()
        fit = run_round(quick, fit.state, grid, select(quick, fit.state, grid), refits=3)
        if fit.settled:
            break
    return fit


def admit_control(solution: Solution) -> Solution:
    """Judge the control against a solution that it took no part in. From here on, what is believed of it pulls."""
    fit, equations = solution.fit, solution.fit.equations
    verdict = judge_control(
        equations.observations, fit.patches, equations.own_weights, fit.posterior, solution.problem.control_sigma_m
    )
    fit.posterior.drop_factor()
    return Solution(replace(solution.problem, control=verdict), replace(solution.quick, control=verdict), fit)


def admit_faults(solution: Solution) -> Solution:
    """Free the terms that the data show. Large faults hide small ones and upset the control, so this is repeated."""
    chosen: frozenset[str] = frozenset()
    for count in range(_MOST_WEIGHINGS):
        faults = weigh_faults(solution.quick, solution.fit)
        state = faults.freed_in(solution.fit.state)
        if faults.chosen == chosen or count == _MOST_WEIGHINGS - 1:
            break
        chosen, fit = faults.chosen, settle(replace(solution.quick, control=None), state, solution.fit.grid)
        solution = admit_control(replace(solution, fit=fit))
    logger.debug("faults: %s", {name: round(faults.weighing.chance_of(name), 3) for name in faults.weighing.blocks})
    return replace(solution, fit=replace(solution.fit, state=state), faults=faults)


def use_all_points(solution: Solution) -> Solution:
    problem, state = solution.problem, solution.fit.state
    grid, so_far = solution.fit.grid, solution.fit.patches
    if len(so_far.patch) * sum(map(len, problem.samples)) / sum(map(len, solution.quick.samples)) < _MOST_REPEATED:
        grid = grid.repeated_for(len(so_far.control))
    patches = select(problem, state, grid)
    for _ in range(5):
        fit = run_round(problem, state, grid, patches, refits=2, reweightings=2)
        fit.posterior.drop_factor()
        state = fit.state
        moved_patches = fit.step_m > _SAME_PATCHES_CELLS * grid.cell_m
        # The weights came near their end on the quick sample, so a step within the error leaves next to none.
        if fit.settled or (problem.samples is not solution.quick.samples and fit.is_within_error and not moved_patches):
            break
        if moved_patches:
            patches = select(problem, state, grid)
    return replace(solution, fit=fit)


def _fewer_blocks(problem: Problem, values: Floats, grid: Grid) -> Problem:
    total = sum(map(len, problem.samples))
    if total < 1.5 * _QUICK_POINTS:
        return problem
    places_m = map_threads(lambda sample: sample.site_m(values)[:2].astype(np.float32), problem.samples)
    ranks = [block_ranks(place_m, _QUICK_BLOCK_CELLS * grid.cell_m) for place_m in places_m]
    limit = np.quantile(np.concatenate([rank[::50] for rank in ranks]), _QUICK_POINTS / total)
    close = KDTree(problem.control_m[:2].T) if problem.control_m.shape[1] > _MUCH_CONTROL else None

    def fewer(strip: int) -> StripSample:
        near = near_places(places_m[strip], problem.control_m, _NEAR_CONTROL_CELLS * grid.cell_m)
        if close is not None:
            rows = np.flatnonzero(near & (ranks[strip] > limit))
            near[rows] = np.isfinite(close.query(places_m[strip][:, rows].T, distance_upper_bound=grid.cell_m)[0])
        rows, sample = np.flatnonzero((ranks[strip] <= limit) | near), problem.samples[strip]
        return sample.take(rows) if len(rows) > _FEWEST_QUICK_POINTS else sample

    return replace(problem, samples=map_threads(fewer, range(len(ranks))))


def _fits_better(problem: Problem, other: Problem, fit: Fit) -> bool:
    """Whether `other`, the same points under another reading of the scanner, fits the same patches clearly better."""
    state, prior = replace(fit.state, values=fit.state.prior.mean), fit.state.prior
    before_m = np.inf
    for _ in range(4):
        rival = run_round(other, state, fit.grid, fit.patches, reweightings=2)
        has_stalled = rival.step_m < _HOPELESS_CELLS * fit.grid.cell_m or rival.misfit_m > _STALLED * before_m
        if has_stalled and rival.misfit_m > _HOPELESS_MISFITS * fit.misfit_m:
            return False
        state, before_m = rival.state, rival.misfit_m
        if rival.step_m < 0.2 * _CLOSE_CELLS * fit.grid.cell_m:
            break
    own = run_round(problem, fit.state, fit.grid, fit.patches, reweightings=2)
    weights = np.sqrt(own.equations.own_weights * rival.equations.own_weights)

    def cost(each: Fit) -> float:
        squares = np.minimum(np.nan_to_num(each.residual_m) ** 2 * weights, OUTLIER_SIGMAS**2)
        return prior.cost(each.state.values) + float(squares.sum())

    logger.debug("cost %.0f, and %.0f the other way", cost(own), cost(rival))
    return cost(rival) < _CLEARLY_BETTER[0] * cost(own) - _CLEARLY_BETTER[1]
