"""What was kept of the points, sorted into strips: from the files, or from points in memory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from wedgecal.accuracy.cells import ROW_STEP, Cells, CellTable, N, centres_m, keys_of
from wedgecal.accuracy.gather import BLOCK_M, Gathered, near_surveyed
from wedgecal.arrays import Floats, Ints
from wedgecal.jit import map_threads
from wedgecal.points import Points
from wedgecal.survey.strips import Strip, StripIndex

OVERVIEW_M = 8.0


@dataclass(frozen=True, eq=False)
class StripGround:
    """One strip, in site metres. `rows` are its rows of `cover`; `sample` may be only some blocks of the site."""

    strip: Strip
    cover: Cells
    rows: Ints
    sample: Points
    near: Points

    def cells(self, cell_m: float) -> Cells:
        """From the whole strip where the cover is fine enough, and else from the sample."""
        if cell_m >= self.cover.cell_m:
            return self.cover.of_strip(self.rows, cell_m)
        cells = _condense(self.sample, cell_m)
        return cells.of_strip(np.arange(len(cells)), cell_m)


@dataclass(frozen=True, eq=False)
class Ground:
    """`spacing_m` is how far apart the sample's blocks lie, or 0 if it has no gaps."""

    strips: list[StripGround]
    cover_m: float
    spacing_m: float
    only_sample: bool = False  # the cover too was made from the sample


def ground_of_files(gathered: Gathered, index: StripIndex) -> Ground:
    """Empties `gathered.sample`, to keep one copy in memory. Stray points and points of no strip are left out."""
    count = sum(not strip.minor for strip in index.strips)
    labels = index.bin_labels[np.searchsorted(index.bins.keys, gathered.cover.looks >> 1)]
    rows = _rows_by_label(labels, count)
    samples, near = _split(gathered.sample, index, count), _split([gathered.near], index, count)
    strips = [StripGround(index.strips[k], gathered.cover, rows[k], samples[k], near[k]) for k in range(count)]
    return Ground(strips, gathered.cover.cell_m, BLOCK_M / math.sqrt(gathered.share) if gathered.share < 1 else 0.0)


def ground_in_memory(strips: Iterable[tuple[Strip, Points]], surveyed_m: Floats, block_m: float | None) -> Ground:
    def condense(strip: Strip, site: Points) -> StripGround:
        cover = _condense(site, OVERVIEW_M)
        return StripGround(strip, cover, np.arange(len(cover)), site, near_surveyed(site, surveyed_m))

    grounds = map_threads(lambda each: condense(*each), strips)
    spacing_m = _spacing_m([each.cover for each in grounds], block_m) if block_m else 0.0
    return Ground(grounds, OVERVIEW_M, spacing_m, only_sample=True)


def _spacing_m(covers: Sequence[Cells], block_m: float) -> float:
    """From the share of blocks that are filled around a well-surrounded one."""
    keys = np.concatenate([keys_of(centres_m(cover.keys, cover.cell_m), block_m) for cover in covers])
    keys, block = np.unique(keys, return_inverse=True)
    if len(keys) < 50:
        return 0.0
    points = np.bincount(block, np.concatenate([cover.sums[:, N] for cover in covers]))
    keys = keys[points > 0.2 * np.quantile(points, 0.9)]  # a calibration moves some points into the next block
    for reach in (2, 4, 8, 16):
        north, east = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        filled = np.quantile(np.isin(keys[:500, None] + north * ROW_STEP + east, keys).sum(axis=1), 0.8)
        if filled >= 8:
            break
    return block_m * math.sqrt(len(east) / filled) if filled < 0.9 * len(east) else 0.0


def _condense(site: Points, cell_m: float) -> Cells:
    table = CellTable(len(site), cell_m)
    table.add_points(site, np.zeros(len(site), np.int64))
    return table.cells


def _rows_by_label(labels: Ints, count: int) -> Sequence[Ints]:
    order = np.argsort(labels.clip(max=count).astype(np.int16 if count < 30_000 else np.int32), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels.clip(max=count) + 1, minlength=count + 2)))[1 : count + 1]


def _split(chunks: list[Points], index: StripIndex, count: int) -> list[Points]:
    parts: list[list[Points]] = [[] for _ in range(count)]
    while chunks:
        if len(points := chunks.pop()):
            for part, rows in zip(parts, _rows_by_label(index.labels(points), count), strict=True):
                if len(rows):
                    part.append(points.take(rows))
    return [Points.join(parts.pop(0)) for _ in range(count)]
