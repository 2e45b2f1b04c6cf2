"""The normal equations, with the local unknowns eliminated.

A knot is tied only to knots that saw the same ground. In a good order they form a band, and the parameters a border.
The sensor sorts its local unknowns into *tiles*: neighbours that depend on nearly the same knots, and so share one
dense block.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import kernel, map_threads, run_blocks, span, unsigned
from wedgecal.estimation.knots import Knots
from wedgecal.estimation.observations import Observations

_TILES_AT_ONCE = 8  # enough to keep the cores busy, while few dense blocks are in memory
_BLOCKS_BYTES = 64 << 20  # where dozens of strips see one tile, its block is so large that fewer must do


@dataclass(frozen=True, eq=False)
class Layout:
    """Which knots each tile touches, and the order of the knots in the band."""

    tile_rows: Ints  # the first observation of each tile, and the total
    tile_knots: sparse.csr_array
    rank: Ints
    half_width: int  # in columns

    @classmethod
    def of(cls, tile: Ints, first_knot: Ints, knot_counts: Ints, knots: Knots) -> Self:
        """From each observation's tile, which must be ascending with none left out, and its run of knots."""
        size = len(knots) + 1
        tile_first, counts = np.divmod(np.unique((tile * size + first_knot) * size + knot_counts), size)
        tile_of_run, first = np.divmod(tile_first, size)
        touched = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        shape = (int(tile[-1]) + 1, len(knots))
        tile_knots = sparse.csr_array((np.ones(len(touched)), (np.repeat(tile_of_run, counts), touched)), shape=shape)
        tile_knots.sum_duplicates()
        chain = sparse.diags_array((np.diff(knots.strip) == 0).astype(float), offsets=1, shape=(len(knots),) * 2)
        ties = sparse.csr_matrix(tile_knots.T @ tile_knots + chain + chain.T)
        rank = np.argsort(reverse_cuthill_mckee(ties, symmetric_mode=True))
        rows, columns = ties.nonzero()
        half_width = 6 * int(np.abs(rank[rows] - rank[columns]).max(initial=0)) + 5
        return cls(np.searchsorted(tile, np.arange(shape[0] + 1)), tile_knots, rank, half_width)

    @property
    def columns(self) -> Ints:
        """The band's column for each of a correction's values, flattened."""
        return np.asarray((6 * self.rank[:, None] + np.arange(6)).ravel())

    @property
    def cost(self) -> float:
        """Multiplications in one factorisation."""
        return (6.0 * len(self.rank) - 2 / 3 * self.half_width) * self.half_width**2


@dataclass(frozen=True, eq=False)
class Normals:
    """`band` and `border` are in the layout's order. The last column of `border` and `corner` is the residuals'."""

    layout: Layout
    parameters: Ints
    band: Floats  # [column, rows below the diagonal]
    border: Floats
    corner: Floats


def local_precisions(observations: Observations, weights: Floats, held: Floats) -> Floats:
    """The normal matrix of each group of local unknowns. `held` is the weight that holds each one where it is."""
    by_local, size = observations.by_local, held.shape[1]
    precisions = (held + 1e-30)[:, :, None] * np.eye(size)
    for a, b in np.ndindex(size, size):
        precisions[:, a, b] += np.bincount(observations.local, weights * by_local[:, a] * by_local[:, b], len(held))
    return precisions


def local_steps(observations: Observations, weights: Floats, held: Floats, residuals: Floats) -> Floats:
    """The step of the local unknowns that best takes up these residuals."""
    pulls = [np.bincount(observations.local, weights * residuals * by, len(held)) for by in observations.by_local.T]
    return np.asarray(
        -np.linalg.solve(local_precisions(observations, weights, held), np.stack(pulls, 1)[..., None])[..., 0]
    )


def form_normals(observations: Observations, weights: Floats, held: Floats, layout: Layout) -> Normals:
    """`held` [group, unknown] is the weight that holds each local unknown where it is, as control does; or 0."""
    size, width, local = 6 * len(layout.rank), observations.table.shape[1], observations.local
    precisions = local_precisions(observations, weights, held)
    # rootᵀ root is a group's covariance. `fit` is what its unknowns take up of each column of the table.
    root = precisions**-0.5 if held.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(precisions))
    fit, starts = np.zeros((*held.shape, width)), np.searchsorted(local, np.arange(len(held) + 1))
    run_blocks(_fit_locals, len(held), observations, weights, starts, root, fit, block=4096)
    band, border = np.zeros((size, layout.half_width + 1)), np.zeros((size, width))
    pinned = np.sqrt(held[held > 0])[:, None] * fit[held > 0]
    corner = pinned.T @ pinned

    def tile_block(tile: int) -> tuple[Ints, Floats, Floats, Floats]:
        first, last = layout.tile_rows[tile : tile + 2].tolist()
        own = layout.tile_knots.indices[layout.tile_knots.indptr[tile] : layout.tile_knots.indptr[tile + 1]]
        count = 6 * len(own)
        side, centred = np.zeros((count, width)), np.empty((last - first, width))
        through = np.zeros(((local[last - 1] - local[first] + 1) * held.shape[1], count))
        places = 6 * np.searchsorted(own, observations.first_knot[first:last])
        _add_rows(first, last, observations, weights, root, fit, places, side, through, centred)
        block = through.T @ through
        _take_products(first, last, observations, weights, places, block)
        return layout.rank[own], block, side, centred.T @ centred

    tiles = range(len(layout.tile_rows) - 1)
    largest_bytes = 8 * (6 * int(np.diff(layout.tile_knots.indptr).max(initial=1))) ** 2
    at_once = int(np.clip(_BLOCKS_BYTES // max(largest_bytes, 1), 1, _TILES_AT_ONCE))
    for batch in range(0, len(tiles), at_once):
        for ranks, block, side, own_corner in map_threads(tile_block, tiles[batch : batch + at_once]):
            _scatter(ranks, block, side, band, border)
            corner += own_corner
    return Normals(layout, observations.parameters, band, border, corner)


@kernel
def _fit_locals(
    start: int, stop: int, observations: Observations, weights: Floats, starts: Ints, root: Floats, fit: Floats
) -> None:
    table, by_local, size = observations.table, observations.by_local, fit.shape[1]
    for group in range(start, stop):
        for row in range(starts[group], starts[group + 1]):
            for a in range(size):
                share = 0.0
                for b in range(size):
                    for c in range(size):
                        share += root[group, b, a] * root[group, b, c] * by_local[row, c] * weights[row]
                for k in range(table.shape[1]):
                    fit[group, a, k] += share * table[row, k]


@kernel
def _add_rows(
    start: int,
    stop: int,
    observations: Observations,
    weights: Floats,
    root: Floats,
    fit: Floats,
    places: Ints,
    side: Floats,
    through: Floats,
    centred: Floats,
) -> None:
    """One tile. Eliminating a group centres its dense rows, and takes `through`ᵀ`through` from its block."""
    flat, offsets, local = observations.by_knot.reshape(-1), observations.offsets, observations.local
    table, by_local, size, width = observations.table, observations.by_local, fit.shape[1], centred.shape[1]
    for row in range(start, stop):
        scale, at, group = np.sqrt(weights[row]), places[row - start], local[row]
        first, count = 6 * offsets[row], 6 * (offsets[row + 1] - offsets[row])
        for k in range(width):
            centred[row - start, k] = scale * table[row, k]
        for a in range(size):
            share = 0.0
            for b in range(size):
                share += weights[row] * root[group, a, b] * by_local[row, b]
            for k in range(width):
                centred[row - start, k] -= scale * by_local[row, a] * fit[group, a, k]
            for k in range(count):
                through[(group - local[start]) * size + a, at + k] += share * flat[first + k]
        for a in span(0, count):
            value, line = scale * flat[unsigned(first) + a], unsigned(at) + a
            for k in span(0, width):
                side[line, k] += value * centred[unsigned(row - start), k]


@kernel
def _take_products(
    start: int, stop: int, observations: Observations, weights: Floats, places: Ints, block: Floats
) -> None:
    """Leaves the negative of the tile's block, on and above the diagonal."""
    flat, offsets = observations.by_knot.reshape(-1), observations.offsets
    for row in range(start, stop):
        at, first, count = (
            unsigned(places[row - start]),
            unsigned(6 * offsets[row]),
            6 * (offsets[row + 1] - offsets[row]),
        )
        for a in span(0, count):
            value = weights[row] * flat[first + a]
            for b in span(a, count):
                block[at + a, at + b] -= value * flat[first + b]


@kernel
def _scatter(ranks: Ints, block: Floats, side: Floats, band: Floats, border: Floats) -> None:
    for own in range(len(ranks)):
        for a in range(6):
            for k in range(side.shape[1]):
                border[6 * ranks[own] + a, k] += side[6 * own + a, k]
            for b in range(a, 6):
                band[6 * ranks[own] + a, b - a] -= block[6 * own + a, 6 * own + b]
        for other in range(own + 1, len(ranks)):
            first, below = 6 * min(ranks[own], ranks[other]), 6 * abs(ranks[other] - ranks[own])
            for a in range(6):
                for b in range(6):
                    along, down = (a, b) if ranks[own] < ranks[other] else (b, a)
                    value = block[unsigned(6 * own + a), unsigned(6 * other + b)]
                    band[unsigned(first + along), unsigned(below + down - along)] -= value
