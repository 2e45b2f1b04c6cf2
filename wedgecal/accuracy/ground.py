"""What was kept of the points, sorted into strips: from the files, or from points in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wedgecal.accuracy.cells import Cells, CellTable
from wedgecal.accuracy.gather import BLOCK_M, Gathered, near_surveyed
from wedgecal.arrays import Floats, Ints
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
    """`block_m` is the size of the sample's blocks, or None if it is known to hold every point."""

    strips: list[StripGround]
    cover_m: float
    block_m: float | None


def ground_of_files(gathered: Gathered, index: StripIndex) -> Ground:
    """Empties `gathered.sample`, to keep one copy in memory. Stray points and points of no strip are left out."""
    count = sum(not strip.minor for strip in index.strips)
    labels = index.bin_labels[np.searchsorted(index.bins.keys, gathered.cover.looks >> 1)]
    rows = _rows_by_label(labels, count)
    samples, near = _split(gathered.sample, index, count), _split([gathered.near], index, count)
    strips = [StripGround(index.strips[k], gathered.cover, rows[k], samples[k], near[k]) for k in range(count)]
    return Ground(strips, gathered.cover.cell_m, BLOCK_M if gathered.share < 1 else None)


def strip_in_memory(strip: Strip, site: Points, surveyed_m: Floats) -> StripGround:
    cover = _condense(site, OVERVIEW_M)
    return StripGround(strip, cover, np.arange(len(cover)), site, near_surveyed(site, surveyed_m))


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
