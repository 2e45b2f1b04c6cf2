"""Height differences between two scans of the same smooth cells, and the horizontal offset that slopes reveal."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wedgecal.accuracy.cells import centres_m, keys_of
from wedgecal.accuracy.surfaces import FLAT, Surface
from wedgecal.arrays import Bools, Floats, Ints, nmad, rms
from wedgecal.jit import kernel

FEWEST_CELLS = 5
_CHANGE_M, _CHANGE_NMADS, _MOST_CHANGED = 0.3, 6.0, 0.02
_STEEPEST, _SAME_SLOPE = math.tan(math.radians(60)), 0.15
_FEWEST_SLOPED, _MOST_FITTED, _WORST_SIGMA_M = 12, 2000, 0.25


@dataclass(frozen=True)
class Statistics:
    """In metres. `p99` and `largest` are of the absolute values."""

    count: int
    mean: float
    median: float
    nmad: float
    rms: float
    p99: float
    largest: float

    @classmethod
    def of(cls, values: Floats) -> Self:
        if len(values) == 0:
            return cls(0, *[math.nan] * 6)
        sizes, rank = np.abs(values), math.ceil(0.99 * len(values)) - 1
        spread = (nmad(values), rms(values), float(np.partition(sizes, rank)[rank]), float(sizes.max()))
        return cls(len(values), float(values.mean()), float(np.median(values)), *spread)


@dataclass(frozen=True, eq=False)
class Differences:
    """`changed` cells are in `rms_with_changed` only. `keys` and `values_m` are emptied where no map will be drawn."""

    statistics: Statistics
    changed: int
    rms_with_changed: float
    cell_m: float
    keys: Ints
    values_m: Floats

    @property
    def xy_m(self) -> Floats:
        return centres_m(self.keys, self.cell_m)


@dataclass(frozen=True)
class Offset:
    """Where the second strip puts things, minus where the first does, along the map's axes in metres."""

    east: float
    north: float
    sigma: float  # in the worst direction
    count: int  # of sloped cells


def fore_minus_aft(surface: Surface) -> Differences | None:
    measured = surface.flat & np.isfinite(surface.fore_aft_m)
    return _summarise(surface.keys[measured], surface.fore_aft_m[measured], surface.cell_m)


def second_minus_first(first: Surface, second: Surface) -> tuple[Differences | None, Offset | None]:
    most = min(len(first.keys), len(second.keys))
    keys, found = np.empty(most, np.int64), np.empty((4, most))
    count = _match(first.keys, first.centre_m, first.slope, second.keys, second.centre_m, second.slope, keys, found)
    if count < FEWEST_CELLS:
        return None, None
    values_m, slope, mismatch = found[0, :count], found[1:3, :count], found[3, :count]
    steepness = np.hypot(*slope)
    flat = steepness + mismatch / 2 < FLAT
    differences = _summarise(keys[:count][flat], values_m[flat], first.cell_m)
    sloped = (steepness > FLAT) & (steepness < _STEEPEST) & (mismatch < _SAME_SLOPE)
    return differences, _offset(values_m, slope, np.flatnonzero(flat), np.flatnonzero(sloped))


def _summarise(keys: Ints, values_m: Floats, cell_m: float) -> Differences | None:
    if len(keys) < FEWEST_CELLS:
        return None
    statistics = whole = Statistics.of(values_m)
    changed = _changed(keys, values_m, cell_m, whole)
    if changed.any():
        keys, values_m = keys[~changed], values_m[~changed]
        statistics = Statistics.of(values_m)
    return Differences(statistics, int(changed.sum()), whole.rms, cell_m, keys, values_m.astype(np.float32))


def _changed(keys: Ints, values_m: Floats, cell_m: float, whole: Statistics) -> Bools:
    """A few lone cells where the two scans saw different things, such as a lorry, or a roof and the ground under it.

    They are judged against the median, so an offset of any size stays. So does a fault that is frequent or has extent.
    """
    far = np.abs(values_m - whole.median) > max(_CHANGE_M, _CHANGE_NMADS * whole.nmad)
    if not far.any() or far.mean() > _MOST_CHANGED:
        return np.zeros(len(keys), bool)
    _, block = np.unique(keys_of(centres_m(keys, cell_m), max(16.0, 4 * cell_m)), return_inverse=True)
    far_count = np.bincount(block, far)
    return far & ~((far_count >= 4) & (2 * far_count >= np.bincount(block)))[block]


def _offset(values_m: Floats, slope: Floats, flat: Ints, sloped: Ints) -> Offset | None:
    """A surface moved by `shift` and raised by `rise` differs from itself by `rise − slope · shift`."""
    if len(sloped) < _FEWEST_SLOPED:
        return None
    rows = np.concatenate([some[:: 1 + len(some) // _MOST_FITTED] for some in (sloped, flat)])
    is_sloped = np.hypot(*slope[:, rows]) > FLAT
    design, observed = np.vstack([-slope[:, rows], np.ones(len(rows))]), values_m[rows]
    residuals = observed - np.median(observed)
    for _ in range(8):
        scale_m = max(1.4826 * float(np.median(np.abs(residuals[is_sloped]))), 0.002)
        weighted = design / (1 + (residuals / (2.4 * scale_m)) ** 2)
        inverse = np.linalg.inv(weighted @ design.T + 1e-9 * np.eye(3))
        solution = inverse @ (weighted @ observed)
        residuals = observed - solution @ design
    weakest = float(np.linalg.eigvalsh(inverse[:2, :2])[-1])
    # Slopes that all face along one line say nothing across it; only their noise would seem to.
    if weakest * is_sloped.sum() > 1 / 0.05**2 or scale_m * math.sqrt(weakest) > _WORST_SIGMA_M:
        return None
    return Offset(float(solution[0]), float(solution[1]), scale_m * math.sqrt(weakest), len(sloped))


@kernel
def _match(
    keys_a: Ints,
    centre_a: Floats,
    slope_a: Floats,
    keys_b: Ints,
    centre_b: Floats,
    slope_b: Floats,
    keys: Ints,
    found: Floats,
) -> int:
    """Rows of `found`, for each cell in both: b − a, the two mean slopes, and how much the slopes differ."""
    a = b = count = 0
    while a < len(keys_a) and b < len(keys_b):
        if keys_a[a] < keys_b[b]:
            a += 1
        elif keys_a[a] > keys_b[b]:
            b += 1
        else:
            east, north = (slope_a[0, a] + slope_b[0, b]) / 2, (slope_a[1, a] + slope_b[1, b]) / 2
            rise = east * (centre_b[0, b] - centre_a[0, a]) + north * (centre_b[1, b] - centre_a[1, a])
            keys[count], found[0, count] = keys_a[a], centre_b[2, b] - centre_a[2, a] - rise
            found[1, count], found[2, count] = east, north
            found[3, count] = math.hypot(slope_b[0, b] - slope_a[0, a], slope_b[1, b] - slope_a[1, a])
            a, b, count = a + 1, b + 1, count + 1
    return count
