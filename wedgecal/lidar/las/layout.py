"""Where everything lies in a LAS or LAZ file, checked against the file's size before anything large is read."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import lazrs

from wedgecal.core.errors import InputError
from wedgecal.io.source import open_input

RECORD_SIZES = (20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67)  # by point format, without extra bytes
HEADER_SIZES = (227, 227, 227, 235, 375, 393)  # by minor version
VLR_HEADER = struct.Struct("<H16sHH32s")
EVLR_HEADER = struct.Struct("<H16sHQ32s")
LASZIP = ("laszip encoded", 22204)
UNCHUNKED, LAYERED = 1, 3  # LASzip's compressors; 2 codes point by point, in chunks
MAX_RECORDS = 100_000  # far more than any writer makes; bounds the time spent on a damaged count
MAX_CHUNKS = 2_000_000  # 100 billion points in usual chunks; bounds the memory for a damaged count
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}  # by LASzip item type; extra bytes have a layer each
_MOST_POINTS_PER_BYTE = 2000  # far beyond what even identical points compress to
_WAY_OUT = "Copy or export the file again."


@dataclass(frozen=True)
class Record:
    """A VLR or an EVLR, by its byte offsets in the file."""

    user: str
    number: int
    start: int
    payload_start: int
    end: int

    @property
    def key(self) -> tuple[str, int]:
        return self.user, self.number

    def payload(self, stream: BinaryIO) -> bytes:
        stream.seek(self.payload_start)
        return stream.read(self.end - self.payload_start)


@dataclass(frozen=True)
class Chunk:
    """A run of points that can be read on its own."""

    start: int
    size: int
    count: int


@dataclass(frozen=True)
class Layout:
    path: Path
    file_size: int
    header: bytes
    point_format: int
    record_size: int
    point_count: int
    points_start: int
    tail_start: int  # where waveforms, EVLRs and whatever else follows the points begin
    vlrs: tuple[Record, ...]
    evlrs: tuple[Record, ...]
    laszip: bytes | None  # the payload of the LASzip VLR
    chunks: tuple[Chunk, ...] = ()  # of LAZ only
    is_version_4: bool = False  # only LASzip decodes its points; `laszip` then says 3, for its chunks and for writing

    @property
    def minor_version(self) -> int:
        return self.header[25]

    @property
    def global_encoding(self) -> int:
        return self.header[6] if self.minor_version >= 2 else 0

    @property
    def compressor(self) -> int:
        return self.laszip[0] if self.laszip else 0

    @property
    def scales(self) -> tuple[float, float, float]:
        return struct.unpack_from("<3d", self.header, 131)

    @property
    def offsets(self) -> tuple[float, float, float]:
        return struct.unpack_from("<3d", self.header, 155)


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: the file is cut short or damaged: {cause}. {_WAY_OUT}")


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report what goes wrong inside lazrs or LASzip as damage to the file."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, lazrs.LazrsError) and "not supported" in str(error):
            raise InputError(
                f"{path}: the LAZ library cannot read this kind of compression ({error}). "
                "Decompress it to LAS with LASzip."
            ) from None
        # A Rust panic is no `Exception`, and its class cannot be imported. LASzip is loaded only where needed.
        is_foreign = type(error).__name__ in ("PanicException", "LaszipError")
        if is_foreign or isinstance(error, lazrs.LazrsError | OverflowError):
            raise damaged(path, f"its points cannot be decompressed ({error})") from None
        raise


def read_layout(path: Path) -> Layout:
    with open_input(path) as stream:
        file_size = os.fstat(stream.fileno()).st_size
        header = _read_header(path, stream)
        points_start, vlr_count, format_byte, record_size, point_count = struct.unpack_from("<IIBHI", header, 96)
        point_format = format_byte & 0x3F
        if point_format >= len(RECORD_SIZES) or record_size < RECORD_SIZES[point_format]:
            raise damaged(path, f"LAS has no point format {point_format} with records of {record_size} bytes")
        if not len(header) <= points_start <= file_size:
            raise damaged(path, f"its points should start at byte {points_start:,} of {file_size:,}")

        # Some writers count more VLRs than they write. Those that fit before the points are the real ones.
        vlrs = _read_records(path, stream, VLR_HEADER, len(header), vlr_count, points_start)
        evlrs: tuple[Record, ...] = ()
        if header[25] >= 4:
            evlr_start, evlr_count, long_count = struct.unpack_from("<QIQ", header, 235)
            point_count = long_count or point_count
            if evlr_start >= points_start:
                evlrs = _read_records(path, stream, EVLR_HEADER, evlr_start, evlr_count, file_size)
                if len(evlrs) < evlr_count:
                    raise damaged(path, f"it holds {len(evlrs)} of the {evlr_count} records that follow its points")

        laszip = next((vlr.payload(stream) for vlr in vlrs if vlr.key == LASZIP), None) if format_byte & 0xC0 else None
        if format_byte & 0xC0 and not laszip:
            raise damaged(path, "it is marked as compressed, but has no LASzip record")
        ends = [file_size, *(evlr.start for evlr in evlrs[:1])]
        if header[25] >= 3 and header[6] & 2 and not laszip:
            ends += [start for start in struct.unpack_from("<Q", header, 227) if start >= points_start]
        layout = Layout(
            path,
            file_size,
            header,
            point_format,
            record_size,
            point_count,
            points_start,
            min(ends),
            vlrs,
            evlrs,
            laszip,
        )
        if not all(1e-30 < abs(x) < 1e6 for x in layout.scales) or not all(abs(x) < 1e12 for x in layout.offsets):
            raise damaged(path, f"its header has the scales {layout.scales} and the offsets {layout.offsets}")
        return _with_chunks(layout, laszip, stream) if laszip else _with_plain_points(layout, stream)


def chunk_fields(layout: Layout) -> struct.Struct:
    """After its first point, a LAZ 1.4 chunk states its count and its layers' sizes."""
    assert layout.laszip is not None
    items = struct.iter_unpack("<3H", layout.laszip[34 : 34 + 6 * layout.laszip[32]])
    return struct.Struct(f"<{1 + sum(_LAYERS.get(kind, size) for kind, size, _ in items)}I")


def check_layers(layout: Layout, chunk: Chunk, start: bytes | memoryview) -> None:
    """lazrs would reserve memory for layers of any size at all."""
    fields = chunk_fields(layout)
    if len(start) < layout.record_size + fields.size:
        raise damaged(layout.path, f"the compressed points at byte {chunk.start:,} are incomplete")
    count, *sizes = fields.unpack_from(start, layout.record_size)
    if layout.record_size + fields.size + sum(sizes) > chunk.size:
        raise damaged(layout.path, f"the compressed points at byte {chunk.start:,} make no sense")
    if count != chunk.count:
        raise _wrong_count(layout, f"{layout.point_count + count - chunk.count:,}")


def _read_header(path: Path, stream: BinaryIO) -> bytes:
    header = stream.read(HEADER_SIZES[0])
    if header[:4] != b"LASF":
        cause = "it does not start with 'LASF'" if header else "it is empty"
        raise InputError(f"{path}: this is not a LAS or LAZ file: {cause}. Give the strips as LAS or LAZ.")
    if len(header) < HEADER_SIZES[0]:
        raise damaged(path, "it ends inside its header")
    if header[24] != 1 or header[25] >= len(HEADER_SIZES):
        raise InputError(f"{path}: LAS {header[24]}.{header[25]} is not known. Export it as LAS 1.0 to 1.5.")
    (size,) = struct.unpack_from("<H", header, 94)
    header += stream.read(max(size - len(header), 0))
    if len(header) != size or size < HEADER_SIZES[header[25]]:
        raise damaged(path, f"its header is too short for LAS 1.{header[25]}")
    return header


def _read_records(
    path: Path, stream: BinaryIO, fields: struct.Struct, start: int, count: int, limit: int
) -> tuple[Record, ...]:
    records: list[Record] = []
    while len(records) < count and start + fields.size <= limit:
        if len(records) == MAX_RECORDS:
            raise damaged(path, f"it has more than {MAX_RECORDS:,} variable-length records")
        stream.seek(start)
        _, user, number, size, _ = fields.unpack(stream.read(fields.size))
        end = start + fields.size + size
        if end > limit:
            break
        records.append(Record(user.split(b"\0")[0].decode("latin-1").strip(), number, start, start + fields.size, end))
        start = end
    return tuple(records)


def _wrong_count(layout: Layout, held: str) -> InputError:
    return damaged(layout.path, f"its header claims {layout.point_count:,} points, but it holds {held}")


def _with_plain_points(layout: Layout, stream: BinaryIO) -> Layout:
    end = layout.points_start + layout.point_count * layout.record_size
    room, rest = divmod(layout.tail_start - layout.points_start, layout.record_size)
    if room < layout.point_count:
        raise _wrong_count(layout, f"{room:,}")
    if room > layout.point_count and (rest == 0 or layout.point_count == 0):
        stream.seek(end)
        spare = stream.read(min(layout.tail_start - end, 256))
        if any(spare) and not spare[2:].startswith((b"LASF_", b"LAStools")):  # points that were never counted
            raise _wrong_count(layout, f"{room:,}")
    return replace(layout, tail_start=end)


def _as_version_3(layout: Layout, laszip: bytes) -> bytes:
    """LASzip 3.5 gives LAS 1.5 items of version 4, which lazrs lacks. Chunks and layers lie as in version 3."""
    payload = bytearray(laszip)
    for start in range(34, min(34 + 6 * sum(laszip[32:33]), len(laszip) - 5), 6):
        kind, _, version = struct.unpack_from("<3H", laszip, start)
        if version > 4:
            raise InputError(
                f"{layout.path}: its points are compressed in a way that is newer than LASzip 3.5 (item version "
                f"{version}). Decompress it to LAS with the program that wrote it."
            )
        if version == 4 and kind >= min(_LAYERS):
            struct.pack_into("<H", payload, start + 4, 3)
    return bytes(payload)


def _with_chunks(layout: Layout, stated: bytes, stream: BinaryIO) -> Layout:
    laszip = _as_version_3(layout, stated)
    layout = replace(layout, laszip=laszip, is_version_4=laszip != stated)
    with decoding(layout.path):
        vlr = lazrs.LazVlr(laszip)
        compressors = (LAYERED,) if layout.point_format >= 6 else (UNCHUNKED, 2)
        if vlr.item_size() != layout.record_size or layout.compressor not in compressors:
            raise damaged(layout.path, "its LASzip record does not describe its point format")
    room = layout.tail_start - layout.points_start
    if layout.point_count > room * _MOST_POINTS_PER_BYTE:
        raise _wrong_count(layout, f"only {room:,} bytes of them")
    if layout.compressor == UNCHUNKED:
        return replace(layout, chunks=(Chunk(layout.points_start, room, layout.point_count),))
    if layout.point_count == 0 and room <= 16:
        return layout

    chunks, start, left = [], layout.points_start + 8, layout.point_count
    for count, size in _read_chunk_table(layout, vlr, stream):
        count = count if vlr.uses_variable_size_chunks() else min(vlr.chunk_size(), left)
        if count:
            chunks.append(Chunk(start, size, count))
        elif size > layout.record_size + 8 and not vlr.uses_variable_size_chunks():
            stream.seek(start + layout.record_size)
            if layout.compressor != LAYERED or any(stream.read(4)):
                raise _wrong_count(layout, "more")
        start, left = start + size, left - count
    if left:
        raise _wrong_count(layout, f"at most {layout.point_count - left:,}")
    if chunks and layout.compressor == LAYERED:
        stream.seek(chunks[-1].start)
        check_layers(layout, chunks[-1], stream.read(5 * layout.record_size + 64))
    return replace(layout, chunks=tuple(chunks))


def _read_chunk_table(layout: Layout, vlr: lazrs.LazVlr, stream: BinaryIO) -> list[tuple[int, int]]:
    stream.seek(layout.points_start)
    start = int.from_bytes(stream.read(8), "little", signed=True)
    if start == -1:  # written to a pipe, so the offset comes last
        stream.seek(-8, os.SEEK_END)
        start = int.from_bytes(stream.read(8), "little", signed=True)
    room = start - layout.points_start - 8
    if room < 0 or start + 8 > layout.tail_start:
        raise damaged(layout.path, "the table that ends its compressed points is missing")
    stream.seek(start)
    version, count = struct.unpack("<II", stream.read(8))
    if version != 0 or count > min(room // layout.record_size + 1, MAX_CHUNKS):
        raise damaged(layout.path, "the table that ends its compressed points makes no sense")
    stream.seek(start)
    with decoding(layout.path):
        table = list(lazrs.read_chunk_table_only(io.BytesIO(stream.read(16 * count + 64)), vlr))
    if sum(size for _, size in table) > room:
        raise damaged(layout.path, "it is shorter than the table of its compressed points says")
    return table
