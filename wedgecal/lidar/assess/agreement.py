"""Do the strips agree? Tested on points that the solver never saw, wherever they fell.

A solver that has paired the wrong surfaces finds a small misfit among those it chose. Here nothing is chosen for
agreeing: a point on a plane of its own scan is compared with whatever plane another strip has in that place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.timeline import Timeline
from wedgecal.lidar.adjust.cells import Grid, StripPlanes, axis_of, find_planes
from wedgecal.lidar.adjust.patches import SLOPED
from wedgecal.lidar.adjust.planes import UP
from wedgecal.lidar.adjust.sample import StripSample
from wedgecal.lidar.adjust.stages import Solution
from wedgecal.lidar.flight.rays import NO_DRIFT

KINDS = ("level", "sloped", "wall")
_FEWEST_POINTS, _FEWEST_PATCHES = 15, 10  # for a median to mean something, and not to hang on one odd face
_ON_ITS_PLANE_NOISES = 5.0  # a point farther from its own scan's plane is on something else
# Strips that agree lie about 1.2 times as far from each other's planes as from their own. Wrongly paired surfaces
# lie a good part of a cell apart.
_LIMIT_RATIO, _LIMIT_CELLS = 3.0, 0.04
_GROSS_LIMITS = 4.0  # 8 sigma of the noise
# Things that moved, such as cars, make up to 2% of gross differences.
_DOUBTFUL_SHARE, _FAILED_SHARE = 0.02, 0.10
_MOST_COMPARISONS = 1_000_000  # they take 100 MB, and grow with the square of the strips that cover a place


@dataclass(frozen=True)
class SurfaceTest:
    """Median distances of the held-back points from the planes of their own scan, and of the other strips."""

    kind: str
    count: int
    own_m: float
    others_m: float
    limit_m: float


@dataclass(frozen=True)
class Agreement:
    """`gross_share` of the comparisons met another surface altogether, such as a roof in place of the ground."""

    tests: tuple[SurfaceTest, ...]
    gross_share: float
    rms_m: float

    @property
    def excess(self) -> float:
        """Above 1 where the strips disagree."""
        if not self.tests:
            return np.inf
        return max(self.gross_share / _FAILED_SHARE, *(test.others_m / test.limit_m for test in self.tests))

    @property
    def failed(self) -> bool:
        return self.excess > 1

    @property
    def doubtful(self) -> bool:
        return self.failed or self.gross_share > _DOUBTFUL_SHARE

    def clearly_beats(self, other: "Agreement") -> bool:
        if self.failed or other.failed:
            return self.excess < other.excess
        return self.gross_share < other.gross_share / 2


@dataclass(frozen=True, eq=False)
class Tested:
    """`found` is the scan planes of the quick sample under the solution."""

    solution: Solution
    found: Sequence[StripPlanes]
    agreement: Agreement


def check_agreement(solution: Solution) -> Tested:
    quick, state, grid = solution.quick, solution.fit.state, solution.fit.grid
    found = find_planes(quick.samples, state.values, state.drifts, grid, quick.control_m)
    return Tested(solution, found, _agreement(quick.samples, found, state.values, state.drifts, grid))


def agreement_under(values: Floats, samples: Sequence[StripSample], grid: Grid) -> Agreement:
    """With no trajectory correction."""
    drifts, grid = [NO_DRIFT] * len(samples), replace(grid, repeats=1)
    return _agreement(samples, find_planes(samples, values, drifts, grid, np.empty((3, 0))), values, drifts, grid)


def _agreement(
    samples: Sequence[StripSample], found: Sequence[StripPlanes], values: Floats, drifts: Sequence[Timeline], grid: Grid
) -> Agreement:
    """A single strip is tested by its fore scan against its aft scan."""
    keys, strip, side, place_m, normal, noise_m = _planes(samples, found)
    held = [sample.take(np.flatnonzero(sample.held_back)) for sample in samples]
    site_m = np.hstack([sample.site_m(values, drift) for sample, drift in zip(held, drifts, strict=True)])
    point_strip = np.repeat(np.arange(len(held)), [len(sample) for sample in held])
    point_side = np.concatenate([sample.side for sample in held])

    # A trial is one point in one of the five patches that may hold it.
    faces = ((UP, False), (0, False), (0, True), (1, False), (1, True))
    trial, plane = _matches(np.stack([grid.keys(site_m, *face) for face in faces]), keys)
    point = trial % max(site_m.shape[1], 1)
    distance_m = np.abs(np.sum(normal[:, plane] * (site_m[:, point] - place_m[:, plane]), axis=0))
    same_strip = strip[plane] == point_strip[point]
    same_scan = same_strip & (side[plane] == point_side[point])
    own = np.flatnonzero(same_scan & (distance_m < _ON_ITS_PLANE_NOISES * noise_m[plane]))
    own_pair = np.full(len(faces) * site_m.shape[1], -1)
    own_pair[trial[own]] = own
    others = np.flatnonzero(~(same_strip if len(samples) > 1 else same_scan) & (own_pair[trial] >= 0))
    own = own_pair[trial[others]]
    kind = np.where(axis_of(keys[plane[own]]) == UP, 1 - normal[UP, plane[own]] ** 2 > SLOPED, KINDS.index("wall"))

    tests = []
    for k, name in enumerate(KINDS):
        patches = len(np.unique(keys[plane[own[kind == k]]]))
        if (count := len(np.unique(own[kind == k]))) >= _FEWEST_POINTS and patches >= _FEWEST_PATCHES:
            own_m, others_m = (float(np.median(distance_m[rows[kind == k]])) for rows in (own, others))
            tests.append(
                SurfaceTest(name, count, own_m, others_m, max(_LIMIT_RATIO * own_m, _LIMIT_CELLS * grid.cell_m))
            )
    if not tests:
        return Agreement((), 0.0, 0.0)
    gross = distance_m[others] > _GROSS_LIMITS * max(test.limit_m for test in tests)
    return Agreement(tuple(tests), float(gross.mean()), float(np.sqrt(np.mean(distance_m[others] ** 2))))


def _planes(
    samples: Sequence[StripSample], found: Sequence[StripPlanes]
) -> tuple[Ints, Ints, Ints, Floats, Floats, Floats]:
    """Of all planar planes, sorted by key: the key, strip, side, a place on the plane, its normal, and the noise."""
    columns = []
    for each in found:
        planes, keys = each.planes.take(np.flatnonzero(each.planar)), each.keys[each.planar]
        strip, noise_m = np.full(len(keys), each.strip), np.full(len(keys), each.noise_m)
        columns.append(
            (keys, strip, samples[each.strip].side[planes.first_rows], planes.place_m, planes.normals, noise_m)
        )
    joined = [np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    keys, strip, side, place_m, normal, noise_m = (values.take(order, axis=-1) for values in joined)
    return keys, strip, side, place_m, normal, noise_m


def _matches(keys: Ints, sorted_keys: Ints) -> tuple[Ints, Ints]:
    """Every pair of flat positions at which the two hold the same key. Where they are many, only of some columns."""
    first, last = (np.searchsorted(sorted_keys, keys, side=side) for side in ("left", "right"))
    counts = (last - first) * (np.arange(keys.shape[1]) % (1 + np.sum(last - first) // _MOST_COMPARISONS) == 0)
    counts, last = counts.ravel(), last.ravel()
    return np.repeat(np.arange(keys.size), counts), np.repeat(last - np.cumsum(counts), counts) + np.arange(
        counts.sum()
    )
