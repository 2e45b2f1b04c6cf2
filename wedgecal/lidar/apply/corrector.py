"""How far each point of a chunk moves from one calibration to another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.errors import InputError
from wedgecal.core.jit import kernel, map_threads, span, unsigned
from wedgecal.core.spool import release
from wedgecal.core.vectors import column, dot
from wedgecal.geodesy.localmap import LocalMap
from wedgecal.lidar.apply.shift import NeedsFullRead, StripChange, shift_site_m
from wedgecal.lidar.flight import timebins as tb
from wedgecal.lidar.flight.geometry import StripGeometry
from wedgecal.lidar.flight.navigation import MARGIN_S
from wedgecal.lidar.flight.strips import StripIndex
from wedgecal.lidar.points import Points

_PIECE = 32_768  # small enough to stay in the processor's cache from one kernel to the next
_BEYOND_STRIP_S = MARGIN_S - 1  # as far as a strip's poses reach


@dataclass
class Movement:
    """Running totals for one file."""

    seen: int = 0
    moved: int = 0
    timeless: int = 0
    uncovered: int = 0
    stray_times: int = 0
    sum_squares_m2: float = 0.0
    largest_m: float = 0.0

    def merge(self, other: "Movement") -> None:
        for name, value in vars(other).items():
            setattr(self, name, max(self.largest_m, value) if name == "largest_m" else getattr(self, name) + value)


@dataclass(frozen=True, eq=False)
class Corrector:
    """`changes` has the steps for each strip of `index`: none for stray points that cannot be traced."""

    local_map: LocalMap
    index: StripIndex
    changes: Sequence[tuple[StripChange, ...]]
    keep_uncovered: bool
    trajectory_names: str
    final: bool  # it was made from all the points, not from a partial read

    @cached_property
    def needs_intensity(self) -> bool:
        return any(step.old.needs_intensity or step.new.needs_intensity for steps in self.changes for step in steps)

    def shift(self, points: Points, where: str, totals: Movement) -> Floats:
        """The change of each point, in the file's units."""
        bins, rows = tb.tally(points)
        bin_labels = self._labels(bins)
        if not self.final and any(label >= 0 and not self.changes[label] for label in np.unique(bin_labels)):
            raise NeedsFullRead
        time_s = self.index.continuous_s(points.time_s)
        out, intensity, numbers = np.zeros(points.xyz.shape), points.intensity_or_zero, points.numbers

        def move(task: tuple[int, slice | Ints]) -> tuple[int, int, int, float, float]:
            (change, *further), chosen = self.changes[task[0]], task[1]
            xyz = points.xyz[:, chosen] if isinstance(chosen, slice) else points.xyz.take(chosen, axis=1)
            site_m, verify = self.local_map.frame.to_site(xyz), not self.final
            pulses = time_s[chosen], intensity[chosen], numbers[chosen]
            shift_m = shift_site_m(change, self.local_map, site_m, *pulses, verify=verify)
            for step in further:
                reached_m = site_m + np.nan_to_num(shift_m)
                shift_m += shift_site_m(step, self.local_map, reached_m, *pulses, verify=verify)
            own, uncovered = np.arange(*chosen.indices(len(points))) if isinstance(chosen, slice) else chosen, 0
            lost, sum_squares_m2, largest_m2 = _put(shift_m, self.local_map.frame.metres_per_unit, own, out)
            if lost:
                uncovered = self._count_uncovered(change.geometry, pulses[0][np.isnan(shift_m).any(axis=0)], where)
            strays = lost - uncovered if change.geometry.stray_test else 0
            return len(own) - lost, uncovered, strays, sum_squares_m2, largest_m2

        tasks = [task for task in _pieces(bin_labels, rows) if task[0] >= 0 and self.changes[task[0]]]
        for moved, uncovered, strays, sum_squares_m2, largest_m2 in map_threads(move, tasks):
            totals.moved += moved
            totals.uncovered += uncovered
            totals.stray_times += strays
            totals.sum_squares_m2 += sum_squares_m2
            totals.largest_m = max(totals.largest_m, largest_m2**0.5)
        release()  # the poses may be on disk
        totals.seen += len(points)
        totals.timeless += int(bins.table[bins.timeless, tb.COUNT].sum())
        return out

    def moved(self, points: Points) -> Points:
        return replace(points, xyz=points.xyz + self.shift(points, "", Movement())) if points else points

    def _count_uncovered(self, geometry: StripGeometry, time_s: Floats, where: str) -> int:
        uncovered_s = time_s[~geometry.poses.covers(time_s)]
        if len(uncovered_s) and not self.keep_uncovered and not geometry.strip.minor:
            raise uncovered_error(where, self.trajectory_names, geometry.strip.number, uncovered_s)
        return len(uncovered_s)

    def _labels(self, bins: tb.TimeBins) -> Ints:
        """Seconds that a partial read did not see go to the strip being flown then."""
        labels = np.where(bins.timeless, -1, self.index.labels_of_bins(bins))
        unknown = np.flatnonzero((labels < 0) & ~bins.timeless)
        if len(unknown):
            start_s, end_s, ids = np.array([(s.start_s, s.end_s, s.source_id) for s in self.index.strips]).T
            first_s, last_s = self.index.continuous_s(bins.table[unknown][:, [tb.FIRST_S, tb.LAST_S]]).T[:, :, None]
            outside_s = np.maximum(start_s - first_s, last_s - end_s).clip(min=0)
            # A strip of the same ID goes first, unless it is seconds further off.
            labels[unknown] = np.argmin(outside_s + 5.0 * (ids != bins.source_id[unknown, None]), axis=1)
            if outside_s[np.arange(len(unknown)), labels[unknown]].max() > _BEYOND_STRIP_S:
                raise NeedsFullRead
        return labels


def uncovered_error(where: str, trajectory_names: str, strip: int, time_s: Floats) -> InputError:
    return InputError(
        f"{where}: {trajectory_names} has a gap, or ends, during strip {strip}: it does not cover points from GPS time "
        f"{time_s.min():.2f} to {time_s.max():.2f} s. Give the whole trajectory, or add --keep-uncovered to leave "
        "those points where they are."
    )


@kernel
def _put(shift_m: Floats, metres_per_unit: Floats, rows: Ints, out: Floats) -> tuple[int, float, float]:
    """Returns how many shifts are NaN, and the sum and the largest of the others' squares."""
    lost, total_m2, largest_m2, per_m = 0, 0.0, 0.0, 1 / metres_per_unit
    for k in span(0, len(rows)):
        square_m2 = dot(column(shift_m, k), column(shift_m, k))
        if np.isnan(square_m2):
            lost += 1
            continue
        total_m2, largest_m2 = total_m2 + square_m2, max(largest_m2, square_m2)
        for axis in range(3):
            out[axis, unsigned(rows[k])] = shift_m[axis, k] * per_m[axis]
    return lost, total_m2, largest_m2


def _pieces(bin_labels: Ints, rows: Ints) -> list[tuple[int, slice | Ints]]:
    """Runs of points from one strip."""
    if (bin_labels == bin_labels[0]).all():
        return [(int(bin_labels[0]), slice(start, start + _PIECE)) for start in range(0, len(rows), _PIECE)]
    present, ranks = np.unique(bin_labels, return_inverse=True)
    rank = ranks.astype(np.uint16 if len(present) < 65_536 else np.uint32)[rows]
    groups = np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1])
    return [
        (int(label), group[start : start + _PIECE])
        for label, group in zip(present, groups, strict=True)
        for start in range(0, len(group), _PIECE)
    ]
