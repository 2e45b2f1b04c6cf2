"""Looks: the points that one pass of the beam left in one patch, condensed to a plane.

Each look's plane is read at the patch's centre. That height is a weighted sum of the look's points, so its derivatives
are the same weighted sum of theirs, and looks compare exactly even where they cover different parts of the patch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from wedgecal.arrays import Floats, Ints
from wedgecal.jit import inline, kernel, run_blocks, sqrt

FEWEST_POINTS = 6
_NEW_PASS_S = 10.0
_CELL_BITS, _ROW_BITS = 19, 24
# Columns of `Looks.table`. LEVERAGE and TILT_LEVERAGE turn a point's variance into that of the height and the slopes.
HEIGHT_M, SLOPE_X, SLOPE_Y, RMS_M, COUNT, LEVERAGE, TILT_LEVERAGE = range(7)


@dataclass(frozen=True, eq=False)
class Looks:
    """The looks of one strip. Look k has the points `rows[starts[k]:stops[k]]`, in time order.

    `weights` has a row for each of `rows`: that point's share in the height at the centre, and in the two slopes.
    """

    rows: Ints
    weights: Floats
    starts: Ints
    stops: Ints
    centre_m: Floats  # (2, looks)
    table: Floats

    def take(self, chosen: Ints) -> "Looks":
        centre_m = self.centre_m.take(chosen, axis=1)
        return Looks(self.rows, self.weights, self.starts[chosen], self.stops[chosen], centre_m, self.table[chosen])


def group_in_cells(site_m: Floats, time_s: Floats, side: Ints, cell_m: float) -> tuple[Ints, Ints, Ints]:
    """Rows sorted by cell and side, and where each group starts and stops."""
    keys = np.empty(len(time_s), np.uint64)
    run_blocks(_cell_keys, len(keys), site_m, side, cell_m, keys)
    keys.sort()
    rows = (keys & np.uint64((1 << _ROW_BITS) - 1)).astype(np.int32)
    return rows, *_groups(keys >> np.uint64(_ROW_BITS), time_s[rows])


def looks_in_cells(site_m: Floats, time_s: Floats, side: Ints, cell_m: float) -> Looks:
    rows, starts, stops = group_in_cells(site_m, time_s, side, cell_m)
    enough = stops - starts >= FEWEST_POINTS
    starts, stops = starts[enough], stops[enough]
    return _fitted(
        site_m, rows, starts, stops, (np.floor(site_m[:2].take(rows[starts], axis=1) / cell_m) + 0.5) * cell_m
    )


def looks_around(site_m: Floats, time_s: Floats, side: Ints, places_m: Floats, radius_m: float) -> tuple[Looks, Ints]:
    """The looks within a radius of each place, and which place each is at."""
    near = np.flatnonzero(near_places(site_m, places_m, radius_m))
    found = KDTree(site_m[:2, near].T).query_ball_point(places_m[:2].T, radius_m, return_sorted=True)
    rows = near[np.concatenate([[], *found]).astype(int)].astype(np.int32)
    keys = 4 * np.repeat(np.arange(len(found)), [len(each) for each in found]) + side[rows]
    order = np.argsort(keys, kind="stable")
    rows, keys = rows[order], keys[order]
    starts, stops = _groups(keys, time_s[rows])
    enough = stops - starts >= FEWEST_POINTS
    place = keys[starts[enough]] // 4
    return _fitted(site_m, rows, starts[enough], stops[enough], places_m[:2].take(place, axis=1)), place


def near_places(site_m: Floats, places_m: Floats, radius_m: float) -> np.ndarray:
    """True within the radius of any place, and for some points farther off."""
    slots = 1 << 20

    def slot(column: Floats, row: Floats) -> Ints:
        return (column.astype(np.int64) * 1031 + row.astype(np.int64)) & (slots - 1)

    marked = np.zeros(slots, bool)
    column, row = np.floor(places_m[:2] / radius_m)
    for step_x, step_y in np.ndindex(3, 3):
        marked[slot(column + step_x - 1, row + step_y - 1)] = True
    return marked[slot(*np.floor(site_m[:2] / radius_m))]


def _groups(keys: Ints, time_s: Floats) -> tuple[Ints, Ints]:
    # One strip may pass a place twice, as when a drone records a whole flight under one ID.
    breaks = np.flatnonzero((keys[1:] != keys[:-1]) | (np.diff(time_s) > _NEW_PASS_S)) + 1
    return np.concatenate([[0], breaks]), np.concatenate([breaks, [len(keys)]])


def _fitted(site_m: Floats, rows: Ints, starts: Ints, stops: Ints, centre_m: Floats) -> Looks:
    weights, table = np.ones((len(rows), 3), np.float32), np.empty((len(starts), 7))
    run_blocks(_fit, len(starts), site_m, rows, starts, stops, centre_m, weights, table, block=2048)
    return Looks(rows, weights, starts, stops, centre_m, table)


@kernel
def _cell_keys(start: int, stop: int, site_m: Floats, side: Ints, cell_m: float, keys: Ints) -> None:
    mask = (1 << _CELL_BITS) - 1
    for i in range(start, stop):
        column, row = int(np.floor(site_m[0, i] / cell_m)) & mask, int(np.floor(site_m[1, i] / cell_m)) & mask
        keys[i] = (((column << _CELL_BITS | row) << 2 | side[i]) << _ROW_BITS) | i


@inline
def _offset_m(site_m: Floats, row: int, centre_m: Floats, look: int, base_m: float) -> tuple[float, float, float]:
    return site_m[0, row] - centre_m[0, look], site_m[1, row] - centre_m[1, look], site_m[2, row] - base_m


@kernel
def _fit(
    start: int,
    stop: int,
    site_m: Floats,
    rows: Ints,
    starts: Ints,
    stops: Ints,
    centre_m: Floats,
    weights: Floats,
    table: Floats,
) -> None:
    """Least-squares planes z(x, y). Up to three points that stand far off are dropped, and get no weight."""
    for look in range(start, stop):
        first, last = starts[look], stops[look]
        base_m = site_m[2, rows[first]]
        for attempt in range(4):
            n = su = sv = sz = suu = suv = svv = suz = svz = 0.0
            for j in range(first, last):
                u, v, z = _offset_m(site_m, rows[j], centre_m, look, base_m)
                w = float(weights[j, 0])
                n, su, sv, sz = n + w, su + w * u, sv + w * v, sz + w * z
                suu, suv, svv = suu + w * u * u, suv + w * u * v, svv + w * v * v
                suz, svz = suz + w * u * z, svz + w * v * z
            mu, mv, mz = su / n, sv / n, sz / n
            suu, suv, svv, suz, svz = suu - su * mu, suv - su * mv, svv - sv * mv, suz - su * mz, svz - sv * mz
            k = 1.0 / max(suu * svv - suv * suv, 1e-12)
            iuu, iuv, ivv = k * svv, -k * suv, k * suu
            slope_x, slope_y = iuu * suz + iuv * svz, iuv * suz + ivv * svz
            total, worst, worst_j = 0.0, 0.0, first
            for j in range(first, last):
                u, v, z = _offset_m(site_m, rows[j], centre_m, look, base_m)
                du, dv = u - mu, v - mv
                square = weights[j, 0] * (z - mz - slope_x * du - slope_y * dv) ** 2
                total += square
                gain = square / max(1 - 1 / n - (iuu * du * du + 2 * iuv * du * dv + ivv * dv * dv), 1e-6)
                if gain > worst:
                    worst, worst_j = gain, j
            if attempt == 3 or n < FEWEST_POINTS + 2 or worst * (n - 4) <= 36 * (total - worst) + 1e-4:
                break
            weights[worst_j, 0] = 0.0
        pull_u, pull_v = iuu * mu + iuv * mv, iuv * mu + ivv * mv
        for j in range(first, last):
            u, v, z = _offset_m(site_m, rows[j], centre_m, look, base_m)
            weights[j, 1] = weights[j, 0] * (iuu * (u - mu) + iuv * (v - mv))
            weights[j, 2] = weights[j, 0] * (iuv * (u - mu) + ivv * (v - mv))
            weights[j, 0] *= 1 / n - pull_u * (u - mu) - pull_v * (v - mv)
        table[look, HEIGHT_M] = base_m + mz - slope_x * mu - slope_y * mv
        table[look, SLOPE_X], table[look, SLOPE_Y] = slope_x, slope_y
        table[look, RMS_M] = sqrt(total / (n - 3) / (1 + slope_x * slope_x + slope_y * slope_y))
        table[look, COUNT] = n
        table[look, LEVERAGE] = 1 / n + pull_u * mu + pull_v * mv if k < 1e11 else np.inf
        table[look, TILT_LEVERAGE] = iuu + ivv
