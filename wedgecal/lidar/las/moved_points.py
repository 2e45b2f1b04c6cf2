"""Writing the moved points of a LAS or LAZ file: all at once, or in pieces that are then joined."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lazrs
import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.errors import InputError
from wedgecal.core.jit import BLOCK, kernel, map_threads, span
from wedgecal.io.output import atomic_path
from wedgecal.io.source import open_input
from wedgecal.lidar.las.files import FilePart, LasFile, layout_of
from wedgecal.lidar.las.layers import Layered, moved_chunks
from wedgecal.lidar.las.layout import LAYERED, UNCHUNKED, Layout, damaged
from wedgecal.lidar.las.records import Records, chunk_rows, has_huge_chunks, read_records, stored_xyz, unpack
from wedgecal.lidar.points import Points

_INT32 = np.iinfo(np.int32)
_CHUNK_POINTS = 50_000  # LASzip's default
_GARBLED_FORMATS = (9, 10)  # lazrs 0.8 compresses these wrongly where the scanner channel changes, and reports nothing


class Shift(NamedTuple):
    """`of` gives the (3, n) change of a batch of points in the file's units, or None."""

    of: Callable[[Points], Floats | None]
    needs_intensity: bool = False


@dataclass(frozen=True, eq=False)
class Piece:
    """A part's moved points, in a file of their own. LAZ has `chunks`, as counts and bytes, after 8 bytes."""

    path: Path
    extent: Ints
    chunks: list[tuple[int, int]]


def can_write_in_pieces(file: LasFile) -> bool:
    """Whether each part of the file fills whole chunks of the output."""
    layout = layout_of(file)
    return not layout.laszip or _keeps_chunks(layout)


def _keeps_chunks(layout: Layout) -> bool:
    """Whether the output's chunks start where the input's do, and need no reading back."""
    size = lazrs.LazVlr(laszip_to_write(layout)).chunk_size()
    return layout.point_format not in _GARBLED_FORMATS and all(rows.start % size == 0 for rows in chunk_rows(layout))


def write_piece(part: FilePart, path: Path, shift: Shift) -> Piece | None:
    """None if the moved points overflow the file's integers. Only a rewriting of the whole can mend that."""
    layout, chunks = layout_of(part.file), []
    with atomic_path(path) as temporary, open_output(temporary) as output:
        extent, _ = write_points(layout, output, shift, np.zeros(3, np.int64), bool(layout.laszip), part.rows)
    if not fits_integers(extent):
        return None
    if layout.laszip:
        with open_input(path) as stream:
            chunks = lazrs.read_chunk_table(stream, lazrs.LazVlr(laszip_to_write(layout)))
    return Piece(path, extent, chunks)


def write_points(
    layout: Layout, output: BinaryIO, shift: Shift, rebase: Ints, compress: bool, rows: range | None = None
) -> tuple[Ints, int | None]:
    """Returns the extent of the moved integers, and a checksum if the output needs reading back."""
    checksum = 0 if compress and layout.point_format in _GARBLED_FORMATS else None
    extent = np.array([[np.iinfo(np.int64).max] * 3, [np.iinfo(np.int64).min] * 3])

    def move(records: Records) -> None:
        _move(layout, records, shift.of(unpack(layout, records, intensity=shift.needs_intensity)), rebase, extent)

    vlr = lazrs.LazVlr(laszip_to_write(layout)) if compress else None
    if vlr and _can_copy_layers(layout, vlr) and not shift.needs_intensity:
        _write_chunks(output, vlr, moved_chunks(layout, vlr, move, rows))
        return extent, None
    compressor = lazrs.ParLasZipCompressor(output, vlr) if vlr else None
    if compressor:
        compressor.reserve_offset_to_chunk_table()
    for records in read_records(layout, rows=rows):
        move(records)
        checksum = None if checksum is None else zlib.crc32(records.data, checksum)
        if fits_integers(extent):  # if not, read on, to learn the whole extent
            (compressor.compress_many if compressor else output.write)(records.reshape(-1).data)
    if compressor:
        compressor.done()
    return extent, checksum


def _can_copy_layers(layout: Layout, vlr: lazrs.LazVlr) -> bool:
    """Whether each chunk of the output is one of the input, coded in the same way."""
    is_plain = layout.compressor == LAYERED and not layout.is_version_4 and not has_huge_chunks(layout)
    longest = max((chunk.count for chunk in layout.chunks), default=0)
    return is_plain and _keeps_chunks(layout) and 0 < longest <= vlr.chunk_size()


def _write_chunks(output: BinaryIO, vlr: lazrs.LazVlr, chunks: Iterable[Layered]) -> None:
    start = output.tell()
    output.write(bytes(8))
    table = [(chunk.point_count, output.write(chunk.packed())) for chunk in chunks]
    table_start = output.tell()
    lazrs.write_chunk_table(output, table, vlr)
    output.seek(start)
    output.write(struct.pack("<q", table_start))


def join_pieces(layout: Layout, output: BinaryIO, pieces: Sequence[Piece]) -> Ints:
    """Chunks are compressed each on its own, so they need only be copied, and listed in one table."""
    chunks = [chunk for piece in pieces for chunk in piece.chunks]
    if chunks:
        output.write(struct.pack("<q", output.tell() + 8 + sum(size for _, size in chunks)))
    for piece in pieces:
        start, end = (8, 8 + sum(size for _, size in piece.chunks)) if chunks else (0, piece.path.stat().st_size)
        output.writelines(blocks_of(piece.path, start, end))
    if chunks:
        lazrs.write_chunk_table(output, chunks, lazrs.LazVlr(laszip_to_write(layout)))
    return _spanning(np.array([piece.extent for piece in pieces]))


def _spanning(extents: Ints) -> Ints:
    return np.array([extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)])


def fits_integers(extent: Ints) -> bool:
    return bool(extent[0].min() >= _INT32.min and extent[1].max() <= _INT32.max)


def recentre(layout: Layout, extent: Ints) -> Ints:
    """Whole steps to take off the integers of each axis that overflows, as round a number as will do."""
    overflows = (extent[0] < _INT32.min) | (extent[1] > _INT32.max)
    centre = (extent.sum(axis=0) + 1) // 2
    for step in (1_000_000, 1):
        rebase = np.where(overflows, centre // step * step, 0)
        if fits_integers(extent - rebase):
            return rebase
    raise InputError(
        f"{layout.path}: the moved points span more than 32-bit coordinates can hold at the scale {layout.scales}. "
        "Remove stray points, or export the file with a coarser scale."
    )


def _move(layout: Layout, records: Records, change: Floats | None, rebase: Ints, extent: Ints) -> None:
    if change is not None and change.shape != (3, len(records)):
        raise ValueError(f"the shift has the shape {change.shape}, not (3, {len(records)})")
    change = np.empty((3, 0)) if change is None else np.ascontiguousarray(change, dtype=float)
    arguments = stored_xyz(records), change, np.array(layout.scales), rebase
    extents = np.tile(extent, (math.ceil(len(records) / BLOCK), 1, 1))
    usable = map_threads(lambda k: _add_steps(k * BLOCK, *arguments, extents[k]), range(len(extents)))
    extent[:] = _spanning(extents)
    if not all(usable):
        raise InputError(
            f"{layout.path}: the correction of some points is not a usable number. "
            "Check that the calibration and the trajectory belong to this file."
        )


@kernel
def _add_steps(start: int, stored: Ints, change: Floats, scales: Floats, rebase: Ints, extent: Ints) -> bool:
    for axis in range(3):
        low, high = extent[0, axis], extent[1, axis]
        for i in span(start, min(start + BLOCK, len(stored))):
            steps = np.rint(change[axis, i] / scales[axis]) if change.shape[1] else 0.0
            if not abs(steps) < 1e15:
                return False
            stored[i, axis] = value = stored[i, axis] + np.int64(steps) - rebase[axis]
            low, high = min(low, value), max(high, value)
        extent[0, axis], extent[1, axis] = low, high
    return True


def appended_index_start(layout: Layout) -> int | None:
    """lasindex appends its index to a LAZ of any version, and points to it from the LASzip record."""
    count, start = struct.unpack_from("<qq", layout.laszip, 16) if layout.laszip else (0, 0)
    return start if count > 0 and layout.points_start < start < layout.file_size else None


def laszip_to_write(layout: Layout) -> bytes:
    """The source's own compression settings, but always with chunks of one moderate size."""
    payload = bytearray(layout.laszip or b"")
    if layout.compressor == UNCHUNKED or not 0 < struct.unpack_from("<I", payload, 12)[0] <= 20 * _CHUNK_POINTS:
        payload[0] = max(layout.compressor, 2)
        struct.pack_into("<I", payload, 12, _CHUNK_POINTS)
    if appended_index_start(layout):
        struct.pack_into("<qq", payload, 16, -1, -1)
    return bytes(payload)


def blocks_of(path: Path, start: int, end: int) -> Iterator[bytes]:
    """A generator, so that an error in writing a block is not taken for one in reading it."""
    with open_input(path) as stream:
        stream.seek(start)
        while start < end:
            block = stream.read(min(end - start, 1 << 22))
            if not block:
                raise damaged(path, "it became shorter while it was read")
            start += len(block)
            yield block


class _WatchedFile(io.FileIO):
    """Remembers why a write failed, which lazrs does not pass on."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    watched = _WatchedFile(path, "w")
    try:
        with io.BufferedWriter(watched) as output:
            yield output
    except lazrs.LazrsError as error:
        raise watched.failure or error from None
