"""The method of `calibrate`, as the steps of docs/method.md."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from wedgecal.core.arrays import Floats
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import progress
from wedgecal.core.memory import trim
from wedgecal.estimation.parameters import Prior
from wedgecal.lidar.adjust.effect import movements_m, over_all_points
from wedgecal.lidar.adjust.faults import with_settings
from wedgecal.lidar.adjust.mount import find_mount
from wedgecal.lidar.adjust.preparation import Prepared, even_samples, sampled_again
from wedgecal.lidar.adjust.prior import with_unknown_mount
from wedgecal.lidar.adjust.solver import FEWEST_PATCHES, NoOverlap, Problem
from wedgecal.lidar.adjust.stages import (
    admit_control,
    admit_faults,
    bend_trajectory,
    come_close,
    order_wedges,
    shrink_cells,
    use_all_points,
)
from wedgecal.lidar.assess.agreement import Tested, check_agreement
from wedgecal.lidar.assess.findings import Findings, assess
from wedgecal.lidar.scanners.parameters import MISALIGNMENT, usual_prior


def find_calibration(prepared: Prepared, asked: Problem) -> Findings:
    """The calibration under which the strips agree on their tie patches, and how far it can be believed."""
    attempts: list[Tested] = []
    trim(sum(map(len, asked.samples)))
    for problem, prior in _starts(prepared, asked, attempts):
        with suppress(NoOverlap), progress("Adjusting"):
            solution = come_close(problem, prior)
            solution = order_wedges(solution, prepared)
            solution = shrink_cells(solution)
            solution = bend_trajectory(solution)
            solution = admit_control(solution)
            solution = admit_faults(solution)
            solution = use_all_points(solution)
            attempts.append(check_agreement(solution))
    return assess(_best(attempts, prepared))


def _starts(prepared: Prepared, problem: Problem, attempts: list[Tested]) -> Iterator[tuple[Problem, Prior]]:
    """The calibration that the points hold. Then, if the attempt from there leaves doubt, a mount that is far off."""
    problem = replace(problem, start=with_settings(problem.start, problem.samples))
    yield problem, usual_prior(problem.start, problem.free)
    if not problem.free[MISALIGNMENT].all():
        return
    if attempts and not attempts[0].agreement.doubtful:
        values = attempts[0].solution.fit.state.values
        if not _outgrew_sample(prepared, values):
            return
    else:
        with progress("Searching for a mount that is far off"):
            values = find_mount(even_samples(prepared), problem.start)
    if _outgrew_sample(prepared, values):
        problem = replace(problem, samples=sampled_again(prepared, values))
    yield problem, with_unknown_mount(usual_prior(np.where(MISALIGNMENT, values, problem.start), problem.free))


def _outgrew_sample(prepared: Prepared, values: Floats) -> bool:
    """Whether the points move so far that the strips' sampled blocks no longer cover the same ground."""
    plan, moved_m = prepared.plan, movements_m(prepared.samples, prepared.setting.values, values)
    usual_m = over_all_points(prepared.samples, moved_m)
    return plan.ground_share < 1 and bool(usual_m > plan.block_m / 4 or moved_m.max() > plan.block_m / 2)


def _best(attempts: list[Tested], prepared: Prepared) -> Tested:
    """The second attempt has the wider prior, so it is taken only where it is sound or clearly better."""
    if not attempts:
        raise InputError(
            f"{prepared.setting.where}: the strips do not overlap on hard ground: fewer than {FEWEST_PATCHES} planar "
            f"patches were seen {'by two strips' if len(prepared.samples) > 1 else 'twice'}. "
            "Give strips that cover the same roads, fields or roofs, best in opposite and crossing directions."
        )
    first, last = attempts[0].agreement, attempts[-1].agreement
    return attempts[-1 if last.clearly_beats(first) or not (first.doubtful or last.doubtful) else 0]
