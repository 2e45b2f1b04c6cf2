"""One pass over the files that keeps two bounded samples.

*Pulses* are spread evenly over time, and show how the scanner moved. *Ground* is whole blocks of the site, the same
blocks in every strip, and gives the patches. A hash of its time or place decides on each point, not its turn.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from wedgecal.core.arrays import Bools, Floats, Ints
from wedgecal.core.cluster import Advance, Informed, map_files
from wedgecal.core.grid import block_rank, cell_keys, cell_slot, mark_places
from wedgecal.core.jit import inline, kernel, run_blocks, span, unsigned
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.lidar.flight.timebins import COUNT, TimeBins, merge_bins, tally
from wedgecal.lidar.las.files import FilePart, LasFile, bounding_area_m2, in_parts, layout_of, read_points
from wedgecal.lidar.las.records import chunk_rows
from wedgecal.lidar.points import LAST, Points, is_land

ENOUGH_PER_M2 = 2.5  # in one strip. It shows the faces of a roof, so beyond it more blocks are worth more than points
_BLOCK_SPACINGS = 64  # a dozen cells across, so that few are cut by a block's edge
# The total bounds memory. The rates keep about ten pulses to a fast wedge's turn, or on a long flight one.
_MOST_PULSES, _MOST_PER_SECOND, _FEWEST_PER_SECOND = 1_200_000, 1500, 60
# Anchors keep two cells all round, up to so many of them and so many points. More share that much ground, down to one
# cell each, which still holds a control point's patch.
_ANCHOR_CELLS_A_BLOCK, _ROOMY_ANCHORS, _ROOMY_POINTS = 8, 400, 1_500_000
_FREE_ANCHORED = 0.1  # of the sample's size. What the anchors hold beyond that is taken from the blocks
# Of a partial decoding: a gap is under 2 m of flight, less than a cell, and a run is a turn of the slowest wedges.
_LONGEST_GAP_S, _SHORTEST_RUN_S = 0.025, 0.015
_SPARE_POINTS = 1.5  # times those that are kept, so that thinning still evens out the runs
_MOST_DECODED, _FEWEST_CHUNKS = 0.7, 20  # beyond these, too little is saved


@dataclass(frozen=True, eq=False)
class SamplePlan:
    frame: MapFrame
    ground_share: float = 0.0
    anchors_site_m: Floats | None = None  # the ground around these places is always kept
    read_share: float = 1.0
    block_m: float = 40.0
    density_per_m2: float = ENOUGH_PER_M2  # of one strip, roughly
    strips_deep: float = 1.0  # how many strips cover a place, roughly
    moves: tuple[Callable[[Points], Points], ...] = ()  # first corrections, under which the blocks are cut
    few_angles: bool = False  # will do where there is a trajectory. A fitted track needs them all


@dataclass(frozen=True, eq=False)
class Sample:
    bins: TimeBins
    pulses: Points
    ground: list[Points]


@dataclass
class _Seen:
    """It follows what has been read so far, which only saves the next part from keeping too many pulses."""

    bin_count: int = 1


def sample_files(files: Sequence[LasFile], plan: SamplePlan, scheduler: str | None = None) -> Sample:
    work, is_long, seen = partial(_sample_part, plan), plan.read_share == 1, _Seen()
    tasks = [Informed(part, seen) for part in in_parts(files)]
    return merge_samples(map_files(work, tasks, "Reading the strips", scheduler, may_spread=is_long), seen)


def _sample_part(plan: SamplePlan, task: Informed[FilePart, _Seen], advance: Advance) -> Sample:
    if (shares := _shares_to_decode(plan, task.part)) is None:
        return _sample_runs(plan, task, [plan.read_share], advance)
    sample = _sample_runs(replace(plan, ground_share=plan.ground_share / fmean(shares)), task, shares, advance)
    return replace(sample, bins=sample.bins.scaled_to(task.point_count))


def _shares_to_decode(plan: SamplePlan, part: FilePart) -> list[float] | None:
    """Where most points would be thinned out, and a chunk is a moment of the flight, the chunks' ends are skipped."""
    share = _SPARE_POINTS * max(ENOUGH_PER_M2 / plan.density_per_m2, plan.ground_share)
    if share > _MOST_DECODED or not part.file.compressed or plan.read_share < 1:
        return None
    runs = [rows for rows in chunk_rows(layout_of(part.file)) if rows.start in part.rows]
    if len(runs) < _FEWEST_CHUNKS:
        return None
    time_s = next(read_points(part.file, rows=runs[len(runs) // 2])).time_s
    span_s = max(float(np.ptp(time_s)), _SHORTEST_RUN_S)
    share = max(share, 1 - _LONGEST_GAP_S / span_s, _SHORTEST_RUN_S / span_s)
    # Chunks may follow each other in step with the pattern. So one in five is decoded whole, and shows all of it.
    return [share] * 4 + [1.0] if share <= _MOST_DECODED else None


def _sample_runs(
    plan: SamplePlan, task: Informed[FilePart, _Seen], shares: Sequence[float], advance: Advance
) -> Sample:
    picker: _GroundPicker | None = None

    def sample_chunk(points: Points) -> Sample:
        nonlocal picker
        bins, rows = tally(points)
        ground = []
        if plan.ground_share > 0:
            bare = replace(points, scan_angle_deg=None)
            for move in plan.moves:
                bare = move(bare)
            picker = picker or _GroundPicker(plan, bare)
            ground = [bare.take(picker.pick(bare))]
        advance(len(points) / fmean(shares))
        return Sample(bins, points.take(_pick_pulses(points, rows, bins, task.known.bin_count)), ground)

    fields = {"scan_angle": True, "few_angles": plan.few_angles, "intensity": plan.ground_share > 0}
    chunks = read_points(task.part.file, share=shares, rows=task.part.rows, **fields)
    sample = merge_samples(map(sample_chunk, chunks))
    return replace(sample, ground=picker.finish(sample.ground)) if picker else sample


def merge_samples(samples: Iterable[Sample], seen: _Seen | None = None) -> Sample:
    bins: list[TimeBins] = []
    pulses: list[Points] = []
    ground: list[Points] = []
    for sample in samples:
        bins.append(sample.bins)
        pulses.append(sample.pulses)
        ground += sample.ground
        # Pruning only now and then keeps the cost linear.
        if sum(map(len, pulses)) > 1.5 * _MOST_PULSES + len(pulses[0]) / 2:
            bins = [merge_bins(bins)]
            pulses = [_pruned(Points.join(pulses), bins[0])]
            if seen:
                seen.bin_count = len(bins[0].keys)
    merged = merge_bins(bins)
    return Sample(merged, _pruned(Points.join(pulses), merged), ground)


def plan_for(files: Sequence[LasFile], frame: MapFrame, ground_points: int, anchors_site_m: Floats) -> SamplePlan:
    """To keep about so many points. The density is that of the first points of the largest file."""
    total = sum(file.point_count for file in files)
    if total <= ground_points:
        return SamplePlan(frame, ground_points / total, anchors_site_m)
    density = _density_per_m2(next(read_points(max(files, key=lambda file: file.point_count))), frame)
    deep = max(total / bounding_area_m2(files, frame) / density, 1.0)
    plan = SamplePlan(frame, 0.0, anchors_site_m, 1.0, block_size_m(density), density, deep)
    # Under many strips the anchors hold many points, which tie the strips as well as any.
    anchored = min(anchors_site_m.shape[1] * _points_at_anchor(plan), _ROOMY_POINTS)
    beyond = float(np.clip(anchored / ground_points - _FREE_ANCHORED, 0, 0.5))
    return replace(plan, ground_share=(1 - beyond) * ground_points / total)


def block_size_m(density_per_m2: float) -> float:
    """For strips of this density. Sizes double, so that it hardly matters which file gave the density."""
    doublings = max(round(math.log2(ENOUGH_PER_M2 / density_per_m2) / 2), 0)
    return float(round(_BLOCK_SPACINGS / math.sqrt(ENOUGH_PER_M2)) * 2**doublings)


def _pruned(pulses: Points, bins: TimeBins) -> Points:
    own_bins, rows = tally(pulses)
    return pulses.take(_pick_pulses(pulses, bins.rows_of(own_bins).astype(np.int32)[rows], bins))


def _pick_pulses(points: Points, rows: Ints, bins: TimeBins, bins_elsewhere: int = 1) -> Bools:
    """Each bin's quota only falls as more is read, so what is dropped early would have been dropped in the end."""
    quota = np.clip(_MOST_PULSES / max(len(bins.keys), bins_elsewhere), _FEWEST_PER_SECOND, _MOST_PER_SECOND)
    shares = np.where(bins.timeless, 0.0, quota / bins.table[:, COUNT])
    keep = np.empty(len(points), bool)
    run_blocks(
        _keep_pulses, len(points), points.time_s.view(np.uint64), points.flags, rows, shares, keep, block=1 << 18
    )
    return keep


class _GroundPicker:
    """Splits a part's share between thinning its points and leaving out blocks, by its density.

    The density is known only at the end. Until then, all points are kept that any split could want.
    """

    def __init__(self, plan: SamplePlan, first: Points) -> None:
        self.plan, self.anchors = plan, _anchors(plan)
        # A first chunk can only understate the density, so this is the most that the end can ask for.
        self.most_point_share = self._point_share(first, 1.0)

    def pick(self, points: Points) -> Bools:
        return self._keep(points, self.most_point_share, 0.0, self.plan.ground_share)

    def finish(self, picked: list[Points]) -> list[Points]:
        share = self.plan.ground_share
        if share >= 1:
            return picked
        even = Points.join([part.take(self._keep(part, share, 1.0, 0.0)) for part in picked])
        point_share = min(self._point_share(even, share), self.most_point_share)
        return [part.take(self._keep(part, point_share, share / point_share, 0.0)) for part in picked]

    def _point_share(self, points: Points, thinned_to: float) -> float:
        if self.plan.ground_share >= 1 or len(points) == 0:
            return 1.0
        wanted = ENOUGH_PER_M2 * thinned_to / _density_per_m2(points, self.plan.frame)
        return float(np.clip(wanted, self.plan.ground_share, 1))

    def _keep(self, points: Points, point_share: float, block_share: float, product: float) -> Bools:
        wanted, near, frame = np.empty(len(points), bool), np.empty(len(points), bool), self.plan.frame
        placing = np.array([*frame.origin, *frame.metres_per_unit[:2] / self.plan.block_m])
        inputs = (points.xyz, points.time_s.view(np.uint64), points.flags, placing, self.anchors.marks)
        run_blocks(_keep_ground, len(points), *inputs, point_share, block_share, product, wanted, near, block=1 << 18)
        if self.anchors.tree is not None:
            rows = np.flatnonzero(near & ~wanted)
            site_m = frame.to_site(points.xyz.take(rows, axis=1))[:2]
            near[rows] = np.isfinite(self.anchors.tree.query(site_m.T, distance_upper_bound=self.anchors.reach_m)[0])
        return wanted | near


class _Anchors(NamedTuple):
    """`marks` is a quick test. Among many anchors it lets in too much, and `tree` keeps what is within `reach_m`."""

    marks: Bools
    reach_m: float
    tree: KDTree | None


@lru_cache(maxsize=1)
def _anchors(plan: SamplePlan) -> _Anchors:
    places_m = np.empty((2, 0)) if plan.anchors_site_m is None else plan.anchors_site_m[:2]
    cell_m, count = plan.block_m / _ANCHOR_CELLS_A_BLOCK, places_m.shape[1]
    roomy = min(_ROOMY_ANCHORS, _ROOMY_POINTS / _points_at_anchor(plan))
    cells = max(2 * math.sqrt(roomy / max(count, roomy)), 1.0)
    tree = KDTree(places_m.T) if count > roomy else None
    return _Anchors(mark_places(places_m, cell_m, rings=math.ceil(cells)), cells * cell_m, tree)


def _points_at_anchor(plan: SamplePlan) -> float:
    side_m = 5 * plan.block_m / _ANCHOR_CELLS_A_BLOCK
    return side_m**2 * min(plan.density_per_m2, ENOUGH_PER_M2) * plan.strips_deep


def _density_per_m2(points: Points, frame: MapFrame) -> float:
    """The density of one pass, around a typical point."""
    step = max(1 + len(points) // 30_000, min(len(points) // 5000, 32))  # some thousands give it to a few per cent
    rows = np.random.default_rng(0).choice(len(points), -(-len(points) // step), replace=False)
    site_m = frame.to_site(points.xyz[:, rows])[:2]
    # Small beside the ground that these points cover, and yet so large that most cells hold several of them.
    cell_m = max(float(np.ptp(np.quantile(site_m, [0.05, 0.95], axis=1), axis=0).min()) / 30, 1e-3)
    passing = points.source_id[rows].astype(np.int64) * 1009 + (points.time_s[rows] // 60).astype(np.int64)
    counts = np.unique(cell_keys(site_m, cell_m) * 1_000_033 + passing, return_counts=True)[1]
    return max(float(np.sum(counts * (counts - 1.0))), 1.0) / len(rows) * step / cell_m**2


@inline
def pulse_draw(bits: np.uint64) -> float:
    """A number from 0 to 1 that looks random, from a time's bits. All returns of a pulse draw the same."""
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return float((bits ^ (bits >> np.uint64(32))) >> np.uint64(11)) / 2.0**53


@kernel
def _keep_pulses(start: int, stop: int, time_bits: Ints, flags: Ints, rows: Ints, shares: Floats, keep: Bools) -> None:
    for i in span(start, stop):
        keep[i] = (flags[i] & LAST == LAST) & (pulse_draw(time_bits[i]) < shares[unsigned(rows[i])])


@kernel
def _keep_ground(
    start: int,
    stop: int,
    xyz: Floats,
    time_bits: Ints,
    flags: Ints,
    placing: Floats,
    anchored: Bools,
    point_share: float,
    block_share: float,
    product: float,
    wanted: Bools,
    near: Bools,
) -> None:
    for i in span(start, stop):
        x, y = (xyz[0, i] - placing[0]) * placing[2], (xyz[1, i] - placing[1]) * placing[3]  # in blocks
        rank, lot = block_rank(np.floor(x), np.floor(y)), pulse_draw(time_bits[i])
        slot = cell_slot(math.floor(x * _ANCHOR_CELLS_A_BLOCK), math.floor(y * _ANCHOR_CELLS_A_BLOCK))
        drawn = is_land(flags[i]) & (lot < point_share)
        wanted[i], near[i] = drawn & ((rank < block_share) | (rank * lot < product)), drawn & anchored[slot]
