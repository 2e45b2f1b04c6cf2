"""Raw point records out of LAS and LAZ, and the fields that wedgecal uses out of those."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import accumulate, cycle, pairwise
from typing import Any, BinaryIO

import lazrs
import numpy as np
from numpy.typing import NDArray

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.errors import InputError
from wedgecal.core.jit import inline, kernel, run_blocks, span
from wedgecal.io.source import open_input
from wedgecal.lidar.las.layout import LAYERED, UNCHUNKED, Chunk, Layout, check_layers, damaged, decoding
from wedgecal.lidar.points import CHANNEL_SHIFT, FORE, GROUND, LAST, NOISE, SINGLE, SYNTHETIC, WATER, WITHHELD, Points

Records = NDArray[np.uint8]  # (n, record size)
Batch = Sequence[tuple[Chunk, int]]  # with how many of each chunk's first points are wanted

BATCH_POINTS = 1_000_000  # 20 usual chunks: enough to decode on every core, in tens of megabytes
ALL_LAYERS = lazrs.SELECTIVE_DECOMPRESS_ALL
NO_ANGLE, ANGLE_STEP_DEG = -32768, 0.006  # LAS allows 30,000 steps each way
_ANGLED_SHARE = 0.2  # the layer takes a sixth of the decoding, and a fifth of it is plenty to test a scale by
_BATCH_BYTES = 128 << 20  # bounds a batch where extra bytes make the records long
_PLAIN_RUN = 50_000  # as long as a usual LAZ chunk, so that a share of either looks alike
_KINDS = np.zeros((2, 256), np.uint8)  # of each class, in the point formats below 6 and from 6
_KINDS[:, [2, 8]], _KINDS[:, [7, 18]], _KINDS[:, 9] = GROUND, NOISE, WATER  # 8 is the ground's key points
_KINDS[1, [21, 22, *range(40, 46)]] = WATER  # snow, temporal exclusion, and the classes of bathymetry


def layers_for(*, scan_angle: bool, intensity: bool) -> int:
    """The LAZ 1.4 layers that `unpack` reads."""
    names = ["Z", "CLASSIFICATION", "FLAGS", "GPS_TIME", "POINT_SOURCE_ID", "USER_DATA"]
    names += ["SCAN_ANGLE"] * scan_angle + ["INTENSITY"] * intensity
    return sum(getattr(lazrs, f"SELECTIVE_DECOMPRESS_{name}") for name in names)


def read_records(
    layout: Layout,
    layers: int = ALL_LAYERS,
    shares: Sequence[float] = (1.0,),
    rows: range | None = None,
    *,
    few_angles: bool = False,
) -> Iterator[Records]:
    """Batches of records, in the file's order: the start of each chunk, by these `shares` in turn.

    `rows` must be made of whole `chunk_rows`. With `few_angles`, most scan angles of LAZ 1.4 are `NO_ANGLE`.
    """
    with open_input(layout.path) as stream:
        if has_huge_chunks(layout):
            yield from _read_in_sequence(layout, stream, layers, shares[0], _batch_points(layout))
            return
        for batch in batches(layout, shares, rows):
            angled = math.ceil(_ANGLED_SHARE * len(batch)) if few_angles and layout.compressor == LAYERED else None
            records = np.empty((sum(count for _, count in batch), layout.record_size), np.uint8)
            first, rest = np.split(records, [sum(count for _, count in batch[:angled])])
            _read_into(first, layout, stream, batch[:angled], layers)
            if len(rest):
                _read_into(rest, layout, stream, batch[angled:], layers & ~lazrs.SELECTIVE_DECOMPRESS_SCAN_ANGLE)
                rest[:, 18:20].view("<i2")[:] = NO_ANGLE
            yield records


def batches(layout: Layout, shares: Sequence[float] = (1.0,), rows: range | None = None) -> Iterator[Batch]:
    own = zip(_chunks(layout), chunk_rows(layout), strict=True)
    chunks = [chunk for chunk, its in own if rows is None or its.start in rows]
    batch: list[tuple[Chunk, int]] = []
    count = size = 0
    for chunk, share in zip(chunks, cycle(shares)):
        batch.append((chunk, math.ceil(chunk.count * share)))
        count, size = count + batch[-1][1], size + (chunk.size if layout.laszip else 0)
        if count >= _batch_points(layout) or size >= _BATCH_BYTES // 4 or chunk is chunks[-1]:
            yield batch
            batch, count, size = [], 0, 0


def chunk_rows(layout: Layout) -> list[range]:
    """The runs of points that can be read on their own."""
    counts = [layout.point_count] if has_huge_chunks(layout) else [chunk.count for chunk in _chunks(layout)]
    return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]


def sparse_xy(layout: Layout) -> Floats:
    """x and y of a few points from all through the file, at next to no cost."""
    chunks = _chunks(layout)
    chosen = [(chunk, min(chunk.count, 15)) for chunk in chunks[:: math.ceil(len(chunks) / 8)]]
    with open_input(layout.path) as stream:
        if layout.compressor == UNCHUNKED or any(chunk.size > _BATCH_BYTES // 8 for chunk in chunks if layout.laszip):
            records = next(_read_in_sequence(layout, stream, 0, 1.0, 15))
        else:
            records = read_chunks(layout, stream, chosen, 0)
    return (stored_xyz(records) * layout.scales + layout.offsets).T[:2]


def stored_xyz(records: Records) -> Ints:
    """The integer coordinates, as an (n, 3) view."""
    return records[:, :12].view("<i4")


def unpack(layout: Layout, records: Records, *, scan_angle: bool = False, intensity: bool = False) -> Points:
    count = len(records)
    xyz, time_s = np.empty((3, count)), np.empty(count)
    source_id, flags = np.empty(count, np.uint16), np.empty(count, np.uint8)
    user_data = np.empty(count, np.uint8)
    angles, intensities = np.empty(count * scan_angle, np.float32), np.empty(count * intensity, np.uint16)
    time_offset_s = 0.0
    if layout.minor_version >= 5 and layout.global_encoding & 0x41 == 0x41:
        time_offset_s = 1e6 * struct.unpack_from("<H", layout.header, 391)[0] - 1e9
    header = (layout.point_format, np.array(layout.scales), np.array(layout.offsets), time_offset_s)
    fields = (xyz, time_s, source_id, flags, user_data, angles, intensities)
    run_blocks(_unpack, count, records, *header, *fields, block=1 << 17)
    asked = angles if scan_angle else None, intensities if intensity else None
    return Points(xyz, time_s, source_id, flags, *asked, user_data)


def _batch_points(layout: Layout) -> int:
    return min(BATCH_POINTS, _BATCH_BYTES // layout.record_size)


def has_huge_chunks(layout: Layout) -> bool:
    most = 2 * _batch_points(layout)
    return bool(layout.laszip) and (layout.compressor == UNCHUNKED or any(each.count > most for each in layout.chunks))


def _chunks(layout: Layout) -> Sequence[Chunk]:
    if layout.laszip:
        return layout.chunks
    run = min(_PLAIN_RUN, _BATCH_BYTES // layout.record_size)
    runs = ((first, min(run, layout.point_count - first)) for first in range(0, layout.point_count, run))
    return [Chunk(layout.points_start + first * layout.record_size, n * layout.record_size, n) for first, n in runs]


def read_chunks(layout: Layout, stream: BinaryIO, batch: Batch, layers: int) -> Records:
    records = np.empty((sum(count for _, count in batch), layout.record_size), np.uint8)
    _read_into(records, layout, stream, batch, layers)
    return records


def _read_into(records: Records, layout: Layout, stream: BinaryIO, batch: Batch, layers: int) -> None:
    sizes = [chunk.size if layout.laszip else count * layout.record_size for chunk, count in batch]
    stored = np.empty(sum(sizes), np.uint8) if layout.laszip else records.reshape(-1)
    position = 0
    for (chunk, _), size in zip(batch, sizes, strict=True):
        part = stored[position : position + size].data
        stream.seek(chunk.start)
        if stream.readinto(part) != size:  # type: ignore[attr-defined]
            raise damaged(layout.path, "it became shorter while it was read")
        if layout.compressor == LAYERED:
            check_layers(layout, chunk, part)
        position += size
    if layout.is_version_4:
        rows_of = dict(zip(layout.chunks, chunk_rows(layout), strict=False))
        with decoding(layout.path), closing(_open_with_laszip(layout, stream, layers)) as unzipper:
            for (chunk, _), rows in zip(batch, np.split(records, np.cumsum([n for _, n in batch])[:-1]), strict=True):
                unzipper.seek(rows_of[chunk].start)
                unzipper.decompress_into(rows.reshape(-1))
    elif layout.laszip:
        table = [(count, chunk.size) for chunk, count in batch]
        with decoding(layout.path):
            selection = lazrs.DecompressionSelection(layers)
            lazrs.decompress_points_with_chunk_table(stored, layout.laszip, records.reshape(-1), table, selection)


def _read_in_sequence(layout: Layout, stream: BinaryIO, layers: int, share: float, most: int) -> Iterator[Records]:
    """For LAZ whose chunks are too large to hold. Their starts would not stand for the file, so all is decoded."""
    for chunk in layout.chunks if layout.compressor == LAYERED else ():
        stream.seek(chunk.start)
        check_layers(layout, chunk, stream.read(5 * layout.record_size + 64))
    stream.seek(layout.points_start)
    with decoding(layout.path):
        if layout.is_version_4:
            decompress = _open_with_laszip(layout, stream, layers).decompress_into
        else:
            selection = lazrs.DecompressionSelection(layers)
            decompress = lazrs.LasZipDecompressor(stream, layout.laszip, selection).decompress_many
        for first in range(0, layout.point_count, most):
            records = np.empty((min(most, layout.point_count - first), layout.record_size), np.uint8)
            decompress(records.reshape(-1))
            yield records if share == 1 else records[np.arange(len(records)) % _PLAIN_RUN < share * _PLAIN_RUN]


def _open_with_laszip(layout: Layout, stream: BinaryIO, layers: int) -> Any:
    try:
        import laszip
    except ImportError:
        raise InputError(
            f"{layout.path}: its points are compressed as LASzip 3.5 does for LAS 1.5 (item version 4), which takes "
            "the package laszip. Run: pip install laszip"
        ) from None
    stream.seek(0)
    return laszip.LasUnZipper(stream, layers)  # both number the layers alike, but for single extra bytes


@inline
def _u16(record: Records, at: int) -> int:
    return np.int64(record[at]) | np.int64(record[at + 1]) << 8  # type: ignore[return-value]


@inline
def _u32(record: Records, at: int) -> int:
    return _u16(record, at) | _u16(record, at + 2) << 16


@kernel
def _unpack(
    start: int,
    stop: int,
    records: Records,
    point_format: int,
    scales: Floats,
    offsets: Floats,
    time_offset_s: float,
    xyz: Floats,
    time_s: Floats,
    source_id: Ints,
    flags: Ints,
    user_data: Ints,
    scan_angle_deg: Floats,
    intensity: Ints,
) -> None:
    modern = point_format >= 6
    time_at = 22 if modern else 20
    for i in span(start, stop):
        record = records[i]
        for axis in range(3):
            xyz[axis, i] = np.int32(_u32(record, 4 * axis)) * scales[axis] + offsets[axis]

        time = 0.0
        if point_format != 0 and point_format != 2:
            time = np.int64(_u32(record, time_at) | _u32(record, time_at + 4) << 32).view(np.float64)
        time_s[i] = time + time_offset_s if time != 0 and math.isfinite(time) else 0.0

        first, second = record[14], record[15]
        if modern:
            number, total, fore, channel = first & 15, first >> 4, second & 64, second >> 4 & 3
            synthetic, withheld, category = second & 1, second & 4, record[16] & 255
        else:
            number, total, fore, channel = first & 7, first >> 3 & 7, first & 64, 0
            synthetic, withheld, category = second & 32, second & 128, second & 31
        kind = int(_KINDS[int(modern), category])
        if kind != NOISE:
            kind = SYNTHETIC if synthetic else WITHHELD if withheld else kind
        flags[i] = (
            FORE * (fore != 0)
            | LAST * ((number >= total) | (number == 0))
            | SINGLE * ((total <= 1) & (number <= 1))
            | kind
            | channel << CHANNEL_SHIFT
        )
        source_id[i], user_data[i] = _u16(record, time_at - 2), record[17]
        if len(scan_angle_deg):
            scan_angle_deg[i] = ANGLE_STEP_DEG * np.int16(_u16(record, 18)) if modern else 1.0 * np.int8(record[16])
        if len(intensity):
            intensity[i] = _u16(record, 12)
