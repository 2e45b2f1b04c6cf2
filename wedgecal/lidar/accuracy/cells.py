"""Points condensed into sums for each square cell. Sums add, so files merge in any order and cells can be made larger.

A *scan* is what one pass saw in one scan direction. Its number is the pass, shifted by `PASS_SHIFT`, with
the points' flag `FORE` and their `LAYER`. Only land is measured; water is drawn, and withheld points explain a gap.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.grid import REACH_CELLS, ROW_STEP, cell_centres_m, cell_key, cell_keys, column_and_row, run_starts
from wedgecal.core.jit import inline, kernel, prefetch, unsigned
from wedgecal.core.planes import NO_POINTS, add_point
from wedgecal.lidar.points import FORE, LAST, NOISE, WITHHELD, Points

# Columns of the sums, after the ten of a plane. In float64, sums about the site's origin hold millimetres for hundreds
# of kilometres around it.
TIME, INTENSITY, COLUMNS = 10, 11, 12
LAYER, PASS_SHIFT = WITHHELD, 5  # of a point's flags, these bits leave 0 for land, WATER or WITHHELD
_REACH_M = 1e8  # more than once round the earth
_AHEAD = 16  # rows, which take about as long as the memory does to answer
_State = tuple[Ints, Ints, Ints, Floats]  # of a table: the hash slots, and each row's key, scan and sums


@dataclass(frozen=True, eq=False)
class Cells:
    cell_m: float
    keys: Ints
    scans: Ints
    sums: Floats  # (n, COLUMNS)

    def __len__(self) -> int:
        return len(self.keys)

    def of_strip(self, rows: Ints, cell_m: float) -> Self:
        """These rows as one strip, in cells of this size: sorted by cell, with at most one aft and one fore scan."""
        keys = (
            self.keys[rows]
            if cell_m == self.cell_m
            else cell_keys(cell_centres_m(self.keys[rows], self.cell_m), cell_m)
        )
        both = 2 * keys + (self.scans[rows] & 1)
        order = np.argsort(both)
        starts = run_starts(both[order])
        sums = np.zeros((len(starts), COLUMNS))
        _add_runs(self.sums, rows[order], starts, sums)
        both = both[order[starts]]
        return type(self)(cell_m, both >> 1, both & 1, sums)

    def both_directions(self) -> Self:
        """For the cells of one strip: one row for each cell."""
        starts = run_starts(self.keys)
        sums = np.zeros((len(starts), COLUMNS))
        _add_runs(self.sums, np.arange(len(self)), starts, sums)
        return type(self)(self.cell_m, self.keys[starts], np.zeros(len(starts), np.int64), sums)


class CellTable:
    """Holds at most `capacity` rows, one for each scan of a cell. When more are needed, cells double in size."""

    def __init__(self, capacity: int, cell_m: float) -> None:
        self.cell_m, self._count = cell_m, 0
        slots = np.zeros(1 << (capacity + capacity // 2).bit_length(), np.int32)  # a third stay free, for short probes
        self._state = slots, np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty((capacity, COLUMNS))

    @property
    def cells(self) -> Cells:
        _, keys, scans, sums = self._state
        return Cells(self.cell_m, keys[: self._count], scans[: self._count], sums[: self._count])

    def add_points(self, site: Points, passes: Ints) -> None:
        """Adds the last returns, without noise and synthetic points. `passes` has a number for each point."""
        intensity = np.empty(0, np.uint16) if site.intensity is None else site.intensity
        fields, done = (site.xyz, site.time_s, site.flags, intensity, passes), 0
        while done < len(site):
            done, self._count = _add_points(done, *fields, self.cell_m, self._state, self._count)
            if done < len(site):
                self.coarsen(2 * self.cell_m)

    def add_cells(self, other: Cells) -> None:
        self.coarsen(other.cell_m)
        done = 0
        while done < len(other):
            done, self._count = _add_cells(
                done, other.keys, other.scans, other.sums, self._shift(other), self._state, self._count
            )
            if done < len(other):
                self.coarsen(2 * self.cell_m)

    def coarsen(self, cell_m: float) -> None:
        if cell_m > _REACH_M:
            raise OverflowError("there are more passes than the table has rows")
        if cell_m > self.cell_m:
            # In place: a row is only ever written to a position at or before its own.
            old, self.cell_m, self._count = self.cells, cell_m, 0
            self._state[0][:] = 0
            _, self._count = _add_cells(0, old.keys, old.scans, old.sums, self._shift(old), self._state, self._count)

    def _shift(self, finer: Cells) -> int:
        return round(math.log2(self.cell_m / finer.cell_m))


@inline
def _slot(key: int, scan: int, slots: Ints, keys: Ints, scans: Ints) -> int:
    """The slot that holds this scan's row plus one, or else the free slot for it."""
    # The cells of a 4 by 4 square get slots side by side, as they are met together.
    square, within = key & ~(3 * ROW_STEP + 3), (key >> 28 & 12) | (key & 3)
    mixed = (np.uint64(square) + np.uint64(scan) * np.uint64(0xBF58476D1CE4E5B9)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
    slot = (np.int64(mixed >> np.uint64(33)) ^ within) & (len(slots) - 1)
    stride = np.int64(mixed >> np.uint64(12) & np.uint64(0xFFF0)) + 17
    while slots[slot] and (keys[slots[slot] - 1] != key or scans[slots[slot] - 1] != scan):
        slot = (slot + stride) & (len(slots) - 1)
    return slot  # type: ignore[return-value]


@kernel
def _add_points(
    start: int,
    site_m: Floats,
    time_s: Floats,
    flags: Ints,
    intensity: Ints,
    passes: Ints,
    cell_m: float,
    state: _State,
    count: int,
) -> tuple[int, int]:
    """Returns the point at which the table was full, and the rows in use."""
    slots, keys, scans, sums = state
    row, last_key, last_scan, per_m = 0, -1, -1, 1 / cell_m
    reach_m = min(_REACH_M, REACH_CELLS * cell_m)
    for i in range(start, len(flags)):
        x, y, z = site_m[0, i], site_m[1, i], site_m[2, i]
        if not flags[i] & LAST or flags[i] & LAYER == NOISE or not abs(x) + abs(y) + abs(z) < reach_m:
            continue
        key = cell_key(math.floor(x * per_m), math.floor(y * per_m))
        scan = passes[i] << PASS_SHIFT | flags[i] & (LAYER | FORE)
        if key != last_key or scan != last_scan:
            slot = _slot(key, scan, slots, keys, scans)
            if slots[slot] == 0:
                if count == len(keys):
                    return i, count
                keys[count], scans[count] = key, scan
                for column in range(COLUMNS):
                    sums[count, column] = 0.0
                count += 1
                slots[slot] = count
            row, last_key, last_scan = slots[slot] - 1, key, scan
        for column, term in enumerate(add_point(NO_POINTS, x, y, z, 1.0)):
            sums[row, column] += term
        sums[row, TIME] += time_s[i]
        if len(intensity):
            sums[row, INTENSITY] += intensity[i]
    return len(flags), count


@kernel
def _add_cells(
    start: int,
    new_keys: Ints,
    new_scans: Ints,
    new_sums: Floats,
    shift: int,
    state: _State,
    count: int,
) -> tuple[int, int]:
    slots, keys, scans, sums = state
    for i in range(start, len(new_keys)):
        east, north = column_and_row(new_keys[i])
        key, scan = cell_key(east >> shift, north >> shift), new_scans[i]
        slot = _slot(key, scan, slots, keys, scans)
        if slots[slot]:
            for column in range(COLUMNS):
                sums[slots[slot] - 1, column] += new_sums[i, column]
        elif count == len(keys):
            return i, count
        else:
            keys[count], scans[count] = key, scan
            for column in range(COLUMNS):
                sums[count, column] = new_sums[i, column]
            count += 1
            slots[slot] = count
    return len(new_keys), count


@kernel
def _add_runs(sums: Floats, rows: Ints, starts: Ints, totals: Floats) -> None:
    for run in range(len(starts)):
        for k in range(starts[run], starts[run + 1] if run + 1 < len(starts) else len(rows)):
            ahead = COLUMNS * rows[min(k + _AHEAD, len(rows) - 1)]
            prefetch(sums, ahead), prefetch(sums, ahead + COLUMNS - 1)
            for column in range(COLUMNS):
                totals[run, column] += sums[unsigned(rows[k]), column]
