"""Map to earth-centred coordinates at kernel speed: a quadratic for each 2 km cell, good to 0.2 mm."""

import math
from typing import NamedTuple

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel
from wedgecal.core.vectors import Mat3, Vec3, cross, dot, scale
from wedgecal.geodesy.mapframe import MapFrame

CELL_M = 2000.0  # the quadratic's error grows with the cube of this
_PER_M = 1 / CELL_M
_MOST_CELLS = 4096  # 16,000 km², far more than one batch of points covers
# Chebyshev's nodes, √3 / 4 of a cell from its middle, keep the largest error least.
_U, _V = (grid.ravel() for grid in np.meshgrid(*[np.array([-0.43, 0.0, 0.43]) * CELL_M] * 2))
_FIT = np.linalg.pinv(np.stack([np.ones(9), _U, _V, _U * _U, _U * _V, _V * _V], axis=1))


class MapCells(NamedTuple):
    """For each cell: its column and row, and coefficients [surface or vertical, ECEF axis, term]."""

    places: Ints
    coefficients: Floats


class LocalMap:
    """Fits each cell when a point first falls in it."""

    def __init__(self, frame: MapFrame) -> None:
        self.frame = frame
        self._fitted: dict[tuple[int, int], Floats] = {}

    def cells_for(self, site_m: Floats) -> MapCells:
        places = np.empty((_MOST_CELLS, 2), np.int64)
        places = places[: _occupied(site_m, places)]
        return MapCells(places, np.array([self._cell(*place) for place in places.tolist()]).reshape(-1, 2, 3, 6))

    def _cell(self, column: int, row: int) -> Floats:
        if (column, row) not in self._fitted:
            site_m = np.stack([column * CELL_M + _U, row * CELL_M + _V, np.zeros(9)])
            with np.errstate(invalid="ignore"):  # a stray point may lie outside the projection
                surface_m = self.frame.to_ecef(self.frame.from_site(site_m))
                site_m[2] = 1000.0
                up = (self.frame.to_ecef(self.frame.from_site(site_m)) - surface_m) / 1000.0
                on_surface = (surface_m - surface_m[:, 4:5]) @ _FIT.T
            on_surface[:, 0] += surface_m[:, 4]
            self._fitted[column, row] = np.stack([on_surface, up @ _FIT.T])
        return self._fitted[column, row]


@inline
def cell_place(site_m: Vec3) -> tuple[int, int]:
    """The column and row of a point's cell."""
    return math.floor(site_m[0] * _PER_M + 0.5), math.floor(site_m[1] * _PER_M + 0.5)


@inline
def find_cell(places: Ints, count: int, site_m: Vec3, hint: int) -> int:
    """The point's cell among the first `count`, or −1. Neighbouring points mostly share the `hint`."""
    column, row = cell_place(site_m)
    if hint >= 0 and places[hint, 0] == column and places[hint, 1] == row:
        return hint
    for cell in range(count):
        if places[cell, 0] == column and places[cell, 1] == row:
            return cell
    return -1


@kernel
def _occupied(site_m: Floats, places: Ints) -> int:
    count, cell = 0, -1
    for i in range(site_m.shape[1]):
        cell = find_cell(places, count, (site_m[0, i], site_m[1, i], 0.0), cell)
        if cell < 0 and count < len(places):
            places[count, 0], places[count, 1] = cell_place((site_m[0, i], site_m[1, i], 0.0))
            count += 1
    return count


@inline
def _axis(c: Floats, cell: int, axis: int, u: float, v: float, z: float) -> tuple[float, float, float, float]:
    """One ECEF coordinate, and its derivatives by the three site coordinates."""
    c1, c2 = c[cell, 0, axis, 1] + z * c[cell, 1, axis, 1], c[cell, 0, axis, 2] + z * c[cell, 1, axis, 2]
    c3, c4 = c[cell, 0, axis, 3] + z * c[cell, 1, axis, 3], c[cell, 0, axis, 4] + z * c[cell, 1, axis, 4]
    c5 = c[cell, 0, axis, 5] + z * c[cell, 1, axis, 5]
    value = c[cell, 0, axis, 0] + (z * c[cell, 1, axis, 0] + u * (c1 + c3 * u + c4 * v) + v * (c2 + c5 * v))
    up = c[cell, 1, axis, 0] + u * c[cell, 1, axis, 1] + v * c[cell, 1, axis, 2]
    return value, c1 + 2 * c3 * u + c4 * v, c2 + c4 * u + 2 * c5 * v, up


@inline
def ecef_at(places: Ints, coefficients: Floats, cell: int, site_m: Vec3) -> tuple[Vec3, Mat3]:
    """The point in ECEF, and the matrix that takes a small ECEF shift there to site coordinates."""
    u, v = site_m[0] - CELL_M * places[cell, 0], site_m[1] - CELL_M * places[cell, 1]
    x = _axis(coefficients, cell, 0, u, v, site_m[2])
    y = _axis(coefficients, cell, 1, u, v, site_m[2])
    z = _axis(coefficients, cell, 2, u, v, site_m[2])
    by_u, by_v, up = (x[1], y[1], z[1]), (x[2], y[2], z[2]), (x[3], y[3], z[3])
    k = 1.0 / dot(by_u, cross(by_v, up))
    return (x[0], y[0], z[0]), (scale(k, cross(by_v, up)), scale(k, cross(up, by_u)), scale(k, cross(by_u, by_v)))
