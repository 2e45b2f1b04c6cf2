"""The height of the ground under vegetation, for the checkpoints of vegetated vertical accuracy (VVA).

Both functions take points (3, n) that are measured from the surveyed one, and give the ground's height above it.
"""

import itertools

import numpy as np
from scipy.spatial import QhullError

from wedgecal.core.arrays import Floats
from wedgecal.core.grid import cell_keys, run_starts
from wedgecal.core.planes import NO_POINTS, add_point, centred, fit_plane, height_at

_MOST_IN_TIN = 200  # the triangle over a place has its corners among the nearest points
_BELOW_COST = 3.0  # a return below the ground is far rarer than a patch where no pulse got through the leaves
_STEEPEST = 1.0  # a plane that rises more than 45° joins the ground to a crown


def tin_height_m(offsets_m: Floats) -> float | None:
    """From a triangulation, as the standards ask. None where the points do not surround the place."""
    from scipy.interpolate import LinearNDInterpolator  # slow to import, and most checks do without

    x_m, y_m, z_m = offsets_m[:, np.argsort(np.hypot(*offsets_m[:2]))[:_MOST_IN_TIN]]
    try:
        height_m = LinearNDInterpolator(np.column_stack([x_m, y_m]), z_m)(0.0, 0.0) if len(z_m) >= 3 else np.nan
    except QhullError:  # all in one row
        return None
    return float(height_m) if np.isfinite(height_m) else None


def lowest_height_m(offsets_m: Floats, radius_m: float, layer_m: float) -> float | None:
    """From a plane through the lowest layer of points, `layer_m` thick. None where they do not surround the place.

    The single lowest point would lie too low by the slope and by twice the noise.
    """
    offsets_m = offsets_m[:, (np.abs(offsets_m[:2]) < radius_m).all(axis=0)]
    keys = cell_keys(offsets_m, radius_m / 2)
    order = np.lexsort((offsets_m[2], keys))
    lows_m = offsets_m[:, order[run_starts(keys[order])]]  # of up to 16 squares
    if tin_height_m(lows_m) is None:
        return None
    # Of the planes through any three of those, the one that the most lie on and the fewest below.
    corners_m = lows_m[:, np.array(list(itertools.combinations(range(lows_m.shape[1]), 3))).T]
    normals = np.cross(corners_m[:, 1] - corners_m[:, 0], corners_m[:, 2] - corners_m[:, 0], axis=0)
    gentle = np.hypot(*normals[:2]) < _STEEPEST * np.abs(normals[2])
    if not gentle.any():
        return None
    upward = normals[:, gentle] / normals[2, gentle]
    heights_m = np.sum(upward * corners_m[:, 0, gentle], axis=0)
    above = (upward.T @ lows_m - heights_m[:, None]) / layer_m
    costs = np.where(above > 0, above.clip(max=1), _BELOW_COST * (-above).clip(max=1)).sum(axis=1)
    best = np.argmin(costs + 1e-6 * np.abs(above).sum(axis=1))  # of equal ones, the closest to the rest
    x_m, y_m, z_m = offsets_m[:, np.abs(upward[:, best] @ offsets_m - heights_m[best]) <= layer_m]
    sums = np.sum(add_point(NO_POINTS, x_m, y_m, z_m, np.ones(len(z_m))), axis=1)
    return float(height_at(fit_plane(centred(sums), 1e-12 * radius_m**4), sums, 0.0, 0.0))
