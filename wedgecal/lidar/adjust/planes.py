"""Scan planes: the points that one pass of the beam left in one cell, condensed to a plane.

Each plane is read at the cell's centre. That height is a weighted sum of its points, so its derivatives are the same
weighted sum of theirs, and planes compare exactly even where they cover different parts of the cell.

Heights are along one of the site's axes: UP for ground and roofs, east or north for walls.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.grid import near_places
from wedgecal.core.jit import inline, kernel, prefetch, run_blocks, sqrt
from wedgecal.core.planes import (
    NO_POINTS,
    N,
    add_point,
    centred,
    centroid,
    determinant,
    fit_plane,
    height_at,
    slope_weights,
)
from wedgecal.lidar.adjust.sample import StripSample

UP = 2
FEWEST_POINTS = 6  # three for the plane, and three to show that it is one
WALL_DEPTH_CELLS = 2.0  # a wall at 45° to the axes needs one; more would join walls that stand behind each other
_CELL_BITS, _ROW_BITS = 19, 24
_BLUNDER_SIGMAS, _SMALLEST_BLUNDER_CELLS = 6.0, 0.004  # the floor keeps rounding from making blunders in exact data
# Columns of `ScanPlanes.table`. The leverages turn a point's variance into that of the height and the slopes.
HEIGHT_M, SLOPE_U, SLOPE_V, RMS_M, COUNT, LEVERAGE, TILT_LEVERAGE = range(7)


@dataclass(frozen=True, eq=False)
class ScanPlanes:
    """Those of one strip. Plane k has the points `rows[starts[k]:stops[k]]`, in time order.

    `weights` has a row for each of `rows`: that point's share in the height at the centre, and in the two slopes.
    """

    axis: int
    rows: Ints
    weights: Floats
    starts: Ints
    stops: Ints
    centre_m: Floats  # (2, planes), along the two axes that follow `axis`
    table: Floats

    @property
    def first_rows(self) -> Ints:
        return self.rows[self.starts]

    @property
    def place_m(self) -> Floats:
        """Where each plane meets the patch's centre line, along the site's axes."""
        return np.roll(np.vstack([self.centre_m, self.table[:, HEIGHT_M]]), self.axis + 1, axis=0)

    @property
    def normals(self) -> Floats:
        return normals_of(self.table[:, [SLOPE_U, SLOPE_V]].T, np.full(len(self.table), self.axis))

    def moved(self, shift_m: Floats) -> "ScanPlanes":
        local_m, table = np.roll(shift_m, -self.axis - 1), self.table.copy()
        table[:, HEIGHT_M] += local_m[2]
        return replace(self, centre_m=self.centre_m + local_m[:2, None], table=table)

    def take(self, chosen: Ints) -> "ScanPlanes":
        starts, stops, centre_m = self.starts[chosen], self.stops[chosen], self.centre_m.take(chosen, axis=1)
        return replace(self, starts=starts, stops=stops, centre_m=centre_m, table=self.table[chosen])


def normals_of(slopes: Floats, axis: Ints) -> Floats:
    """Unit normals along the site's axes, each on the positive side of its own `axis`."""
    local = np.vstack([-slopes, np.ones(slopes.shape[1])]) / np.sqrt(1 + np.sum(slopes**2, axis=0))
    return np.take_along_axis(local, (np.arange(3)[:, None] - axis - 1) % 3, axis=0)


def group_in_cells(
    sample: StripSample, site_m: Floats, rows: Ints, cell_m: float, axis: int
) -> tuple[Ints, Ints, Ints]:
    """`rows` sorted by cell and side, and where each group starts and stops."""
    keys = np.empty(len(rows), np.uint64)
    per_depth = 0.0 if axis == UP else 1 / (WALL_DEPTH_CELLS * cell_m)
    run_blocks(_cell_keys, len(keys), site_m, rows, sample.side, axis, cell_m, per_depth, keys)
    keys.sort()
    rows = (keys & np.uint64((1 << _ROW_BITS) - 1)).astype(np.int32)
    return rows, *_groups(sample, keys >> np.uint64(_ROW_BITS), rows)


def planes_in_cells(sample: StripSample, site_m: Floats, rows: Ints, cell_m: float, axis: int = UP) -> ScanPlanes:
    rows, starts, stops = group_in_cells(sample, site_m, rows, cell_m, axis)
    enough = stops - starts >= FEWEST_POINTS
    starts, stops = starts[enough], stops[enough]
    across_m = site_m.take(rows[starts], axis=1)[[(axis + 1) % 3, (axis + 2) % 3]]
    return _fitted(site_m, axis, rows, starts, stops, (np.floor(across_m / cell_m) + 0.5) * cell_m, cell_m)


def planes_around(sample: StripSample, site_m: Floats, places_m: Floats, radius_m: float) -> tuple[ScanPlanes, Ints]:
    """The planes within a radius of each place, and which place each is at."""
    near = np.flatnonzero(near_places(site_m, places_m, radius_m))
    found = KDTree(site_m[:2, near].T).query_ball_point(places_m[:2].T, radius_m, return_sorted=True)
    rows = near[np.concatenate([[], *found]).astype(int)].astype(np.int32)
    keys = 4 * np.repeat(np.arange(len(found)), [len(each) for each in found]) + sample.side[rows]
    order = np.argsort(keys, kind="stable")
    rows, keys = rows[order], keys[order]
    starts, stops = _groups(sample, keys, rows)
    enough = stops - starts >= FEWEST_POINTS
    place = keys[starts[enough]] // 4
    centre_m = places_m[:2].take(place, axis=1)
    return _fitted(site_m, UP, rows, starts[enough], stops[enough], centre_m, 1.5 * radius_m), place


def _groups(sample: StripSample, keys: Ints, rows: Ints) -> tuple[Ints, Ints]:
    # One strip may pass a place twice, as when a drone records a whole flight under one ID.
    breaks = np.flatnonzero((keys[1:] != keys[:-1]) | (np.diff(sample.rays.time_s[rows]) > sample.new_pass_s)) + 1
    return np.concatenate([[0], breaks]), np.concatenate([breaks, [len(keys)]])


def _fitted(
    site_m: Floats, axis: int, rows: Ints, starts: Ints, stops: Ints, centre_m: Floats, cell_m: float
) -> ScanPlanes:
    weights, table = np.ones((len(rows), 3), np.float32), np.empty((len(starts), 7))
    local_m = (site_m[(axis + 1) % 3], site_m[(axis + 2) % 3], site_m[axis])
    run_blocks(_fit, len(starts), local_m, rows, starts, stops, centre_m, cell_m, weights, table, block=2048)
    return ScanPlanes(axis, rows, weights, starts, stops, centre_m, table)


@kernel
def _cell_keys(
    start: int,
    stop: int,
    site_m: Floats,
    rows: Ints,
    side: Ints,
    axis: int,
    cell_m: float,
    per_depth: float,
    keys: Ints,
) -> None:
    mask, u, v = (1 << _CELL_BITS) - 1, (axis + 1) % 3, (axis + 2) % 3
    for k in range(start, stop):
        i = rows[k]
        # The layers of a wall's cells are laid far apart in the plane, so that the key needs no bits for them.
        apart = 4099 * int(np.floor(site_m[axis, i] * per_depth))
        column, row = int(np.floor(site_m[u, i] / cell_m)) + apart, int(np.floor(site_m[v, i] / cell_m)) + apart
        keys[k] = ((((column & mask) << _CELL_BITS | row & mask) << 2 | side[i]) << _ROW_BITS) | i


@inline
def _offset_m(
    local_m: tuple[Floats, Floats, Floats], row: int, centre_m: Floats, plane: int, base_m: float
) -> tuple[float, float, float]:
    return local_m[0][row] - centre_m[0, plane], local_m[1][row] - centre_m[1, plane], local_m[2][row] - base_m


@kernel
def _fit(
    start: int,
    stop: int,
    local_m: tuple[Floats, Floats, Floats],
    rows: Ints,
    starts: Ints,
    stops: Ints,
    centre_m: Floats,
    cell_m: float,
    weights: Floats,
    table: Floats,
) -> None:
    """Least-squares planes z(u, v). Up to three points that stand far off are dropped, and get no weight."""
    singular, floor_m2 = 1e-12 * cell_m**4, (_SMALLEST_BLUNDER_CELLS * cell_m) ** 2
    for plane in range(start, stop):
        first, last = starts[plane], stops[plane]
        base_m = local_m[2][rows[first]]
        if plane + 1 < stop:
            for j in range(starts[plane + 1], stops[plane + 1]):
                for along_m in local_m:
                    prefetch(along_m, rows[j])
        for attempt in range(4):
            sums = NO_POINTS
            for j in range(first, last):
                u, v, z = _offset_m(local_m, rows[j], centre_m, plane, base_m)
                sums = add_point(sums, u, v, z, float(weights[j, 0]))
            n, (mean_u, mean_v, _), moments = sums[N], centroid(sums), centred(sums)
            fitted = fit_plane(moments, singular)
            total, worst, worst_j = 0.0, 0.0, first
            for j in range(first, last):
                u, v, z = _offset_m(local_m, rows[j], centre_m, plane, base_m)
                square = weights[j, 0] * (z - height_at(fitted, sums, u, v)) ** 2
                in_u, in_v = slope_weights(fitted, u - mean_u, v - mean_v)
                total += square
                gain = square / max(1 - 1 / n - in_u * (u - mean_u) - in_v * (v - mean_v), 1e-6)
                if gain > worst:
                    worst, worst_j = gain, j
            is_usual = worst * (n - 4) <= _BLUNDER_SIGMAS**2 * (total - worst) + floor_m2
            if attempt == 3 or n < FEWEST_POINTS + 2 or is_usual:
                break
            weights[worst_j, 0] = 0.0
        for j in range(first, last):
            u, v, z = _offset_m(local_m, rows[j], centre_m, plane, base_m)
            in_u, in_v = slope_weights(fitted, u - mean_u, v - mean_v)
            weights[j, 1], weights[j, 2] = weights[j, 0] * in_u, weights[j, 0] * in_v
            weights[j, 0] *= 1 / n - in_u * mean_u - in_v * mean_v
        pull_u, pull_v = slope_weights(fitted, mean_u, mean_v)
        table[plane, HEIGHT_M] = base_m + height_at(fitted, sums, 0.0, 0.0)
        table[plane, SLOPE_U], table[plane, SLOPE_V], table[plane, COUNT] = fitted.slope_x, fitted.slope_y, n
        table[plane, RMS_M] = sqrt(total / (n - 3) / (1 + fitted.slope_x**2 + fitted.slope_y**2))
        in_a_row = determinant(moments) < 10 * singular
        table[plane, LEVERAGE] = np.inf if in_a_row else 1 / n + pull_u * mean_u + pull_v * mean_v
        table[plane, TILT_LEVERAGE] = fitted.inverse_xx + fitted.inverse_yy
