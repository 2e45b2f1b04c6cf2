"""Choosing the patches: small planar pieces of ground or roof that two or more looks have seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wedgecal.adjustment import looks as lk
from wedgecal.adjustment.looks import Looks, group_in_cells, looks_around, looks_in_cells
from wedgecal.adjustment.sample import StripSample
from wedgecal.arrays import Bools, Floats, Ints
from wedgecal.jit import map_threads
from wedgecal.timeline import Timeline

_POINTS_IN_A_LOOK = 12.0
_CELL_LIMITS_M = (1.5, 25.0)
_CONTROL_RADIUS_CELLS = 0.65
_TILE_BITS = 4  # a tile of 16 × 16 cells shares one dense block of the normal equations
_FINEST_NOISE_M, _ROUGHEST_M = 0.002, 0.3
_STEEPEST = np.tan(np.radians(65))
_MOST_LEVERAGE, _MOST_NARROWNESS = 0.7, 8.0


@dataclass(frozen=True, eq=False)
class Part:
    """Some of one strip's looks, and where each stands among all the chosen looks."""

    strip: int
    looks: Looks
    positions: Ints


@dataclass(frozen=True, eq=False)
class Patches:
    """The chosen looks, sorted by patch; patches are sorted by tile. A control point's patch is a tile of its own."""

    parts: list[Part]
    # For each look:
    patch: Ints
    strip: Ints
    variance_m2: Floats
    first_s: Floats
    last_s: Floats
    # For each patch:
    centre_m: Floats  # (3, patches); the control point itself, where there is one
    normal: Floats
    sure_normal: Floats  # the normal without its noise, for derivatives
    control: Ints  # which control point, or −1
    tile: Ints


def choose_cell_m(samples: Sequence[StripSample], values: Floats) -> float:
    """The cell in which the looks of the sparser strips have about a dozen points."""
    placed = [(sample.site_m(values), sample) for sample in samples if len(sample) > 100]
    cell_m = 4.0
    for _ in range(4):
        typical = []
        for site_m, sample in placed:
            _, starts, stops = group_in_cells(site_m, sample.rays.time_s, sample.side, cell_m)
            sizes = stops - starts
            typical.append(np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf"))
        if typical:
            size = np.quantile(typical, 0.3, weights=[len(sample) for _, sample in placed], method="inverted_cdf")
            cell_m = float(np.clip(cell_m * np.sqrt(_POINTS_IN_A_LOOK / size), *_CELL_LIMITS_M))
    return cell_m


def select_patches(
    samples: Sequence[StripSample],
    values: Floats,
    drifts: Sequence[Timeline],
    cell_m: float,
    control_m: Floats,
    tilt_tolerance: float,
) -> Patches:
    def condense(strip: int) -> list[tuple[int, Looks, Ints, float]]:
        sample = samples[strip]
        site_m, time_s = sample.site_m(values, drifts[strip]), sample.rays.time_s
        cells = looks_in_cells(site_m, time_s, sample.side, cell_m)
        cells = cells.take(_well_spread(cells, cell_m))
        noise_m = _noise_m(cells.table[:, lk.RMS_M])
        found = [(strip, cells, _cell_keys(cells.centre_m, cell_m), noise_m)]
        if control_m.shape[1]:
            around, place = looks_around(site_m, time_s, sample.side, control_m, _CONTROL_RADIUS_CELLS * cell_m)
            kept = _well_spread(around, cell_m)
            found.append((strip, around.take(kept), (-1 - place[kept]) << 2 * _TILE_BITS, noise_m))
        return found

    found = [each for strip in map_threads(condense, range(len(samples))) for each in strip]
    sizes = [len(keys) for _, _, keys, _ in found]
    table = np.concatenate([looks.table for _, looks, _, _ in found])
    noise_m = np.repeat([noise_m for *_, noise_m in found], sizes)
    keys, patch = np.unique(np.concatenate([keys for _, _, keys, _ in found]), return_inverse=True)
    chosen, slopes, slope_variance = _on_shared_planes(table, noise_m, patch, keys < 0, tilt_tolerance)

    order = np.flatnonzero(chosen)[np.argsort(patch[chosen], kind="stable")]
    used, new_patch = np.unique(patch[order], return_inverse=True)
    position = np.full(len(patch), -1)
    position[order] = np.arange(len(order))
    parts = [
        Part(strip, looks.take(np.flatnonzero(own >= 0)), own[own >= 0])
        for (strip, looks, _, _), own in zip(found, np.split(position, np.cumsum(sizes)[:-1]), strict=True)
    ]
    strip, span_s, centre_m = np.empty(len(order), np.int32), np.empty((2, len(order))), np.empty((3, len(used)))
    for part in parts:
        strip[part.positions] = part.strip
        span_s[:, part.positions] = samples[part.strip].rays.time_s[
            part.looks.rows[[part.looks.starts, part.looks.stops - 1]]
        ]
        centre_m[:2, new_patch[part.positions]] = part.looks.centre_m
    centre_m[2] = np.bincount(new_patch, table[order, lk.HEIGHT_M]) / np.bincount(new_patch)
    control = np.where(keys[used] < 0, -1 - (keys[used] >> 2 * _TILE_BITS), -1)
    centre_m[:, control >= 0] = control_m[:, control[control >= 0]]
    slopes, slope_variance = slopes[:, used], slope_variance[used]
    return Patches(
        parts=[part for part in parts if len(part.positions)],
        patch=new_patch,
        strip=strip,
        variance_m2=_point_variance_m2(table[order], noise_m[order], new_patch) * table[order, lk.LEVERAGE],
        first_s=span_s[0],
        last_s=span_s[1],
        centre_m=centre_m,
        normal=_normals(slopes),
        sure_normal=_normals(_without_noise(slopes, slope_variance)),
        control=control,
        tile=np.unique(keys[used] >> 2 * _TILE_BITS, return_inverse=True)[1],
    )


def _well_spread(looks: Looks, cell_m: float) -> Ints:
    """Not off to one side of the patch, nor in one row: a row and its own range noise make a perfect, false plane."""
    narrowness = looks.table[:, lk.TILT_LEVERAGE] * looks.table[:, lk.COUNT] * cell_m**2 / 24  # 1 if it fills the cell
    return np.flatnonzero((looks.table[:, lk.LEVERAGE] < _MOST_LEVERAGE) & (narrowness < _MOST_NARROWNESS))


def _cell_keys(centre_m: Floats, cell_m: float) -> Ints:
    column, row = np.floor(centre_m / cell_m).astype(np.int64) & ((1 << 28) - 1)
    within = (1 << _TILE_BITS) - 1
    tile = (column >> _TILE_BITS) << 26 | row >> _TILE_BITS
    return np.asarray((tile << _TILE_BITS | column & within) << _TILE_BITS | row & within)


def _noise_m(rms_m: Floats) -> float:
    """The scatter on hard surfaces: the lowest cluster of the looks' scatter, even where most looks are trees."""
    if len(rms_m) == 0:
        return _ROUGHEST_M
    noise_m = max(float(np.quantile(rms_m, 0.05)), _FINEST_NOISE_M)
    for _ in range(4):
        noise_m = max(float(np.median(rms_m[rms_m <= 2.5 * noise_m])), _FINEST_NOISE_M)
    return noise_m


def _point_variance_m2(table: Floats, noise_m: Floats, patch: Ints) -> Floats:
    """A dozen points give a poor variance, so each look's leans on that of its strip, scaled to its patch."""
    freedom = table[:, lk.COUNT] - 3
    squares = freedom * (table[:, lk.RMS_M] / noise_m) ** 2
    roughness = ((np.bincount(patch, squares) + 10) / (np.bincount(patch, freedom) + 10))[patch]
    return np.asarray(noise_m**2 * (squares + 30 * roughness) / (freedom + 30))


def _on_shared_planes(
    table: Floats, noise_m: Floats, patch: Ints, is_control: Bools, tilt_tolerance: float
) -> tuple[Bools, Floats, Floats]:
    """Which looks are planar and parallel to the others in their patch; and each patch's slopes and their variance."""
    count = len(is_control)
    slopes = table[:, [lk.SLOPE_X, lk.SLOPE_Y]].T
    steepness = np.hypot(*slopes)
    chosen = (table[:, lk.RMS_M] < np.minimum(2.5 * noise_m, _ROUGHEST_M)) & (steepness < _STEEPEST)
    variance = np.maximum(table[:, lk.RMS_M], noise_m) ** 2 * (1 + steepness**2) * table[:, lk.TILT_LEVERAGE] + 1e-12
    for widening in (3.0, 1.0, None):
        weight = chosen / variance
        total = np.bincount(patch, weight, count) + 1e-30
        mean = np.stack([np.bincount(patch, weight * slope, count) for slope in slopes]) / total
        if widening:
            chosen &= np.hypot(*(slopes - mean[:, patch])) < widening * (3 * np.sqrt(variance) + tilt_tolerance)
    agreeing = np.bincount(patch, chosen, count)
    good = (agreeing >= 2 - is_control) & (agreeing >= 0.5 * np.bincount(patch, minlength=count))
    return chosen & good[patch], mean, 1 / total


def _without_noise(slopes: Floats, variance: Floats) -> Floats:
    """Noise in the slopes of a level field would pass for knowledge of horizontal position, so it is taken out."""
    if slopes.shape[1] == 0:
        return slopes
    usual = np.median(slopes, axis=1, keepdims=True)
    return np.where(np.hypot(*(slopes - usual)) > 3 * np.sqrt(variance), slopes, usual)


def _normals(slopes: Floats) -> Floats:
    return np.vstack([-slopes, np.ones(slopes.shape[1])]) / np.sqrt(1 + np.sum(slopes**2, axis=0))
