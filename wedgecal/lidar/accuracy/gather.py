"""The pass over the files, which is repeated only if they share points. It keeps three things, each within a budget.

The *cover* is sums for every cell of the site. The *sample* is the points of evenly spread blocks. *Near* is the
points closest to each surveyed point. Cells only grow and the sample only shrinks as more is read, so what comes out
does not depend on how the points are split among files.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from wedgecal.core.arrays import Bools, Floats, Ints
from wedgecal.core.cluster import Advance, Informed, map_files
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes
from wedgecal.core.grid import block_rank, cell_slot, mark_places, run_starts
from wedgecal.core.jit import in_background, kernel, run_blocks, span
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.lidar.accuracy.cells import PASS_SHIFT, Cells, CellTable
from wedgecal.lidar.accuracy.duplicates import Contents, Duplicates, find_duplicates, probe_share
from wedgecal.lidar.accuracy.sizes import Resolution
from wedgecal.lidar.flight.timebins import TimeBins, merge_bins, tally
from wedgecal.lidar.las.files import FilePart, LasFile, in_parts, read_points
from wedgecal.lidar.points import FORE, GROUND, KIND, Points, is_land

MOST_SCANS = 2_400_000  # rows of the cover, which take 270 MB
MOST_SAMPLED = 3_000_000  # points, which take 100 MB
_LEAST_USABLE = 0.4  # of the points; under trees, so few are last returns. It spares a start from all the blocks
_MOST_NEAR = 500_000  # points; when more have come in, all but the nearest are dropped
_NEAR_PER_SCAN = 48  # over three times what a surveyed point's plane wants
_ROUND_M = 1024.0  # a multiple of every cell
_SAME_PASS_BINS = 2  # seconds this close are always one strip


@dataclass(frozen=True, eq=False)
class Plan:
    frame: MapFrame
    surveyed_m: Floats
    most_scans: int
    most_sampled: int
    resolution: Resolution
    probe_share: float
    duplicates: Duplicates


@dataclass
class _Fineness:
    """It follows what has been read so far, which only saves the next part from starting too fine."""

    cell_m: float
    share: float


_Task = Informed[FilePart, _Fineness]


@dataclass(frozen=True, eq=False)
class Gathered:
    """In site metres. A scan's pass is the key of one of that pass's time bins."""

    bins: TimeBins
    cover: Cells
    sample: list[Points]
    share: float
    near: Points
    resolution: Resolution
    kinds: Ints  # how many points there are of each `flags & KIND`
    contents: dict[Path, Contents]


def on_round_origin(frame: MapFrame) -> MapFrame:
    """The same frame, with cells that lie on round coordinates, whichever file was opened first."""
    is_geographic = frame.crs is not None and frame.crs.is_geographic
    step = 0.1 if is_geographic else _ROUND_M / frame.metres_per_unit[0]
    # The hair's breadth keeps points off the cells' edges, where rounding would decide their side.
    x, y = (float((round(value / step) - 1e-9) * step) for value in frame.origin)
    return replace(frame, origin=(x, y))


def gather(
    files: Sequence[LasFile], frame: MapFrame, surveyed_m: Floats, scheduler: str | None, notes: Notes
) -> Gathered:
    """A point that is in several files counts once."""
    gathered = _gather(files, frame, surveyed_m, scheduler, Duplicates())
    if not (duplicates := find_duplicates(files, [gathered.contents[file.path] for file in files], notes)).within:
        return gathered
    del gathered
    return _gather(
        [file for file in files if file.path not in duplicates.copies], frame, surveyed_m, scheduler, duplicates
    )


def _gather(
    files: Sequence[LasFile], frame: MapFrame, surveyed_m: Floats, scheduler: str | None, duplicates: Duplicates
) -> Gathered:
    resolution = Resolution.of(files, frame)
    probed = 0.0 if duplicates.within else probe_share(files)
    plan = Plan(frame, surveyed_m, MOST_SCANS, MOST_SAMPLED, resolution, probed, duplicates)
    count = sum(file.point_count for file in files)
    halvings = max(math.floor(math.log2(_LEAST_USABLE * count / MOST_SAMPLED)), 0)
    fineness = _Fineness(resolution.cell_m, 0.5**halvings)
    total = _Gatherer(plan, fineness, count)
    try:
        # Here, every part goes straight into the total. A worker fills one of its own, which is then merged.
        work: Callable[[_Task, Advance], Gathered | None]
        work = partial(_gather_apart, plan) if scheduler else total.read
        tasks = [Informed(part, fineness) for part in in_parts(files)]
        for gathered in map_files(work, tasks, "Reading the strips", scheduler):
            if gathered is not None:
                total.merge(gathered)
                fineness.cell_m, fineness.share = total.table.cell_m, total.share
    except OverflowError:
        raise InputError(
            f"{files[0].path}: the points' times and source IDs form millions of separate passes, so they cannot be "
            "those of a flight. Export the strips again with their GPS times."
        ) from None
    return total.result()


def near_surveyed(site: Points, surveyed_m: Floats, reach_m: float) -> Points:
    """The points on land that may lie within `reach_m` of a surveyed point."""
    return site.take(_wanted(site, 0.0, 0.0, mark_places(surveyed_m, reach_m), Resolution(reach_m, reach_m))[1])


def _gather_apart(plan: Plan, task: _Task, advance: Advance) -> Gathered:
    gatherer = _Gatherer(plan, task.known, task.point_count)
    gatherer.read(task, advance)
    return gatherer.result()


class _Gatherer:
    def __init__(self, plan: Plan, fineness: _Fineness, point_count: int) -> None:
        self.plan, self.share = plan, fineness.share
        self._table = CellTable(min(point_count, plan.most_scans), fineness.cell_m)
        self._adding: Future[None] | None = None
        self.bins, self.passes = merge_bins([]), np.empty(0, np.int64)
        self.sample: list[Points] = []
        self.near: list[Points] = []
        self.kinds, self.contents = np.zeros(KIND + 1, np.int64), defaultdict[Path, list[Contents]](list)
        self.marked = mark_places(plan.surveyed_m, plan.resolution.reach_m)
        origin_blocks = np.rint(
            np.multiply(plan.frame.origin, plan.frame.metres_per_unit[:2]) / plan.resolution.block_m
        )
        self.origin_rank = float(block_rank(*origin_blocks))

    @property
    def table(self) -> CellTable:
        if self._adding:
            self._adding.result()
        return self._table

    def read(self, task: _Task, advance: Advance) -> None:
        frame, file = self.plan.frame, task.part.file
        for points in read_points(file, intensity=True, rows=task.part.rows):
            for axis, origin, unit_m in zip(points.xyz, (*frame.origin, 0.0), frame.metres_per_unit, strict=True):
                axis -= origin  # `to_site`, in place
                if unit_m != 1:
                    axis *= unit_m
            self.contents[file.path].append(self._add_points(self.plan.duplicates.without_repeats(file.path, points)))
            advance(len(points))

    def _add_points(self, site: Points) -> Contents:
        bins, rows = tally(site)
        self.kinds += np.bincount(site.flags & KIND, minlength=KIND + 1)
        # The sums take one core, and are made while the rest is done and the next points are decoded.
        self._adding = in_background(self.table.add_points, site, self._passes_of(bins)[rows])
        bare = replace(site, intensity=None, user_data=None)
        sampled, near = _wanted(site, self.share, self.origin_rank, self.marked, self.plan.resolution)
        self._keep([bare.take(sampled)], self.share, bare.take(near))
        return Contents.of(site, bins, self.plan.probe_share)

    def merge(self, part: Gathered) -> None:
        scans = part.cover.scans
        passes = self._passes_of(part.bins)[np.searchsorted(part.bins.keys, scans >> PASS_SHIFT)]
        self.table.add_cells(replace(part.cover, scans=passes << PASS_SHIFT | scans % (1 << PASS_SHIFT)))
        self.kinds += part.kinds
        for path, contents in part.contents.items():
            self.contents[path].append(contents)
        self._keep(part.sample, part.share, part.near)

    def result(self) -> Gathered:
        kept = (self.table.cells, self.sample, self.share, self._nearest())
        contents = {path: Contents.join(parts) for path, parts in self.contents.items()}
        return Gathered(self.bins, *kept, self.plan.resolution, self.kinds, contents)

    def _passes_of(self, new: TimeBins) -> Ints:
        """Tallies these bins, and names the pass of each. A bin keeps the name that it was first given."""
        old, self.bins = self.bins, merge_bins([self.bins, new])
        keys, known = self.bins.keys, self.bins.rows_of(old)
        begins = np.diff(keys, prepend=keys[:1] - 2 * _SAME_PASS_BINS) > _SAME_PASS_BINS
        run, names = np.cumsum(begins) - 1, keys[begins]
        names[run[known]] = self.passes
        passes = names[run]
        passes[known] = self.passes
        self.passes = passes
        return passes[self.bins.rows_of(new)]

    def _keep(self, sample: list[Points], share: float, near: Points) -> None:
        if share < self.share:
            self._thin(share)
        self.sample += sample if share == self.share else [self._thinned(points) for points in sample]
        while sum(map(len, self.sample)) > self.plan.most_sampled:
            self._thin(self.share / math.sqrt(2))
        self.near.append(near)
        if sum(map(len, self.near[1:])) > _MOST_NEAR:
            self.near = [self._nearest()]

    def _thin(self, share: float) -> None:
        self.share = share
        for k, points in enumerate(self.sample):
            self.sample[k] = self._thinned(points)

    def _thinned(self, points: Points) -> Points:
        return points.take(_wanted(points, self.share, self.origin_rank, self.marked, self.plan.resolution)[0])

    def _nearest(self) -> Points:
        """For each surveyed point, the nearest points of each second and scan direction, of ground and of the rest."""
        points = Points.join(self.near)
        if len(points) == 0:
            return points
        distance_m, owner = cKDTree(self.plan.surveyed_m[:2].T).query(points.xyz[:2].T)
        bins, rows = tally(points)
        group = (owner * len(bins.keys) + rows) * 2 * GROUND + (points.flags & (FORE | GROUND))
        # Within a cell the choice is random, so that very dense points still span enough ground to show its slope.
        resolution, draw = self.plan.resolution, random_draws(points.xyz)
        order = np.lexsort((np.where(distance_m < resolution.cell_m, draw, distance_m / resolution.cell_m), group))
        starts = run_starts(group[order])
        rank = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
        return points.take(order[(rank < _NEAR_PER_SCAN) & (distance_m[order] <= resolution.reach_m)])


def random_draws(site_m: Floats) -> Floats:
    """A number from 0 to 1 for each point that looks random, and does not depend on the points' order."""
    return (site_m[0] * 7919.377 + site_m[1] * 6007.713) % 1


def _wanted(
    site: Points, share: float, origin_rank: float, marked: Bools, resolution: Resolution
) -> tuple[Bools, Bools]:
    sampled, near = np.empty(len(site), bool), np.empty(len(site), bool)
    inputs = (site.xyz, site.flags, share, origin_rank, marked, resolution.block_m, resolution.reach_m)
    run_blocks(_choose, len(site), *inputs, sampled, near, block=1 << 18)
    return sampled, near


@kernel
def _choose(
    start: int,
    stop: int,
    site_m: Floats,
    flags: Ints,
    share: float,
    origin_rank: float,
    marked: Bools,
    block_m: float,
    reach_m: float,
    sampled: Bools,
    near: Bools,
) -> None:
    per_block, per_reach = 1 / block_m, 1 / reach_m
    for i in span(start, stop):
        x, y, usable = site_m[0, i], site_m[1, i], is_land(flags[i])
        rank = origin_rank + block_rank(np.floor(x * per_block), np.floor(y * per_block))
        sampled[i] = usable & (rank - np.floor(rank) < share)
        near[i] = usable & marked[cell_slot(math.floor(x * per_reach), math.floor(y * per_reach))]
