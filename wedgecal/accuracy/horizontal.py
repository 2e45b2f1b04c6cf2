"""The horizontal offset between two strips, from roofs and other slopes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from wedgecal.accuracy.cells import ROW_STEP
from wedgecal.accuracy.surfaces import FLAT, Surface, shared_cells
from wedgecal.arrays import Floats, Ints
from wedgecal.jit import kernel

_REACH_M = 8.0
_SAME_SLOPE = 0.15
_FEWEST_SLOPED, _MOST_FITTED, _WORST_SIGMA_M = 12, 1000, 0.25
_LEAST_SLOPE_SPREAD = 0.05


@dataclass(frozen=True)
class Offset:
    """Where the second strip puts things, minus where the first does, along the map's axes in metres."""

    east: float
    north: float
    sigma: float  # in the worst direction
    count: int  # of sloped cells


def horizontal_offset(first: Surface, second: Surface, on_flat: Floats) -> Offset | None:
    """`on_flat` is `shared_cells` of the flat ground, which tells a rise from a shift."""
    first, second = first.sloped, second.sloped
    if min(len(first.keys), len(second.keys)) < _FEWEST_SLOPED:
        return None
    # Roofs that lie further apart than a cell is wide must be brought together first, by whole cells.
    reach = int(_REACH_M // first.cell_m)
    north, east = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    steps = north * ROW_STEP + east
    alike = np.zeros(len(steps))
    _count_alike(first.keys, first.slope, second.keys, second.slope, steps, alike)
    best = int(np.argmax(alike * (1 - 0.02 * np.hypot(east, north))))
    shift_m = first.cell_m * np.array([east[best], north[best], 0.0])
    moved = replace(second, keys=second.keys - steps[best], centre_m=second.centre_m - shift_m[:, None])
    _, sloped = shared_cells(first, moved)
    sloped = sloped[:, sloped[3] < _SAME_SLOPE]
    if sloped.shape[1] < _FEWEST_SLOPED:
        return None
    sloped[0] -= shift_m[:2] @ sloped[1:3]
    return _fit(sloped, on_flat, shift_m)


def _fit(sloped: Floats, flat: Floats, start_m: Floats) -> Offset | None:
    """A surface moved by `shift` and raised by `rise` differs from itself by `rise − slope · shift`."""
    parts = [each[:, :: 1 + each.shape[1] // _MOST_FITTED] for each in (sloped, flat)]
    observed_m, east, north, _ = np.hstack(parts)
    design, is_sloped = np.array([-east, -north, np.ones(len(east))]), np.hypot(east, north) > FLAT
    if is_sloped.sum() < _FEWEST_SLOPED:
        return None
    residuals_m = observed_m - start_m @ design
    residuals_m -= np.median(residuals_m)
    for _ in range(6):
        sizes_m = np.abs(residuals_m[is_sloped])
        scale_m = max(1.4826 * float(np.partition(sizes_m, len(sizes_m) // 2)[len(sizes_m) // 2]), 0.002)
        weighted = design / (1 + (residuals_m / (2.4 * scale_m)) ** 2)
        inverse = np.linalg.inv(weighted @ design.T + 1e-9 * np.eye(3))
        solution = inverse @ (weighted @ observed_m)
        residuals_m = observed_m - solution @ design
    weakest = math.sqrt(np.linalg.eigvalsh(inverse[:2, :2])[-1])
    # Slopes that all face along one line say nothing across it; only their noise would seem to.
    spread = np.linalg.eigvalsh(design[:2, is_sloped] @ design[:2, is_sloped].T)[0] / is_sloped.sum()
    if spread < _LEAST_SLOPE_SPREAD**2 or scale_m * weakest > _WORST_SIGMA_M:
        return None
    return Offset(float(solution[0]), float(solution[1]), scale_m * weakest, sloped.shape[1])


@kernel
def _count_alike(keys_a: Ints, slope_a: Floats, keys_b: Ints, slope_b: Floats, steps: Ints, alike: Floats) -> None:
    """For each step, how many cells of a slope like the cell of b that lies this far on."""
    for k in range(len(steps)):
        b = 0
        for a in range(len(keys_a)):
            while b < len(keys_b) - 1 and keys_b[b] < keys_a[a] + steps[k]:
                b += 1
            if keys_b[b] == keys_a[a] + steps[k]:
                east, north = slope_b[0, b] - slope_a[0, a], slope_b[1, b] - slope_a[1, a]
                alike[k] += east * east + north * north < _SAME_SLOPE**2
