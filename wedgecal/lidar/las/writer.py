"""Copying a LAS or LAZ file with its points moved, and every other byte as it was."""

import io
import struct
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from wedgecal.core.arrays import Ints
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes
from wedgecal.io.output import atomic_path, refuse_overwrite
from wedgecal.lidar.las.files import RECORD_USER, LasFile, layout_of
from wedgecal.lidar.las.layout import LASZIP, VLR_HEADER, Layout, Record, read_layout
from wedgecal.lidar.las.moved_points import (
    Piece,
    Shift,
    appended_index_start,
    blocks_of,
    fits_integers,
    join_pieces,
    laszip_to_write,
    open_output,
    recentre,
    write_points,
)
from wedgecal.lidar.las.records import read_records

_VLR_BYTES = 65_535  # the most that a VLR's 16-bit length allows
_LAX = ("LAStools", 30)


def rewrite_las(
    file: LasFile,
    destination: Path,
    shift: Shift,
    record: bytes,
    notes: Notes,
    finished_record: Callable[[Path], bytes] | None = None,
    pieces: Sequence[Piece] = (),
) -> None:
    """Write `file` to `destination`, with each batch of points moved by `shift` and with `record` in its VLRs.

    `shift` may see the points more than once.
    `finished_record` is given the written file before that gets its name, and returns a record of the same length.
    If there are `pieces`, they hold all the moved points, and `shift` is not called.
    """
    refuse_overwrite([destination], [file.path])
    layout = layout_of(file)
    with atomic_path(destination) as temporary:
        rebase: Ints = np.zeros(3, np.int64)
        extent, checksum = _write(layout, temporary, shift, record, rebase, file.compressed, pieces)
        if not fits_integers(extent):
            rebase = recentre(layout, extent)
            _, checksum = _write(layout, temporary, shift, record, rebase, file.compressed)
            notes.add(
                f"{file.path}: the moved points would overflow the file's 32-bit coordinates, "
                "so the offset in the header was moved. The scale is unchanged."
            )
        if checksum is not None and checksum != _checksum_of(temporary):
            _write(layout, temporary, shift, record, rebase, compress=False)
            notes.add(
                f"{destination}: it was written uncompressed, since the LAZ library garbles the waveform fields "
                "of points from several scanner channels. LASzip can compress it."
            )
        if finished_record:
            _replace_record(temporary, finished_record(temporary))
    if file.is_copc:
        notes.add(f"{file.path}: COPC is written as plain LAZ, since its index does not hold for the moved points.")
    elif any(_is_index(entry) for entry in layout.vlrs + layout.evlrs) or appended_index_start(layout):
        notes.add(f"{file.path}: its spatial index was left out, since it does not hold for the moved points.")
    if layout.minor_version >= 3 and layout.global_encoding & 4:
        notes.add(f"{file.path}: its waveforms are in {_waveform_file(file.path)}. Copy that beside the new file.")


def _waveform_file(path: Path) -> str:
    beside = (path.with_suffix(suffix) for suffix in (".wdp", ".wdz", ".WDP", ".WDZ"))
    return next((other.name for other in beside if other.exists()), "a separate .wdp or .wdz file")


def _write(
    layout: Layout, path: Path, shift: Shift, record: bytes, rebase: Ints, compress: bool, pieces: Sequence[Piece] = ()
) -> tuple[Ints, int | None]:
    """Write the file, less `rebase` in its integers.

    Returns their (2, 3) extent, without whose fitting the file is void, and a checksum if the file needs reading back.
    """
    header = bytearray(layout.header)
    header[104] = header[104] if compress else layout.point_format
    with open_output(path) as output:
        output.write(header)
        vlr_count = _write_vlrs(layout, output, record, compress)
        struct.pack_into("<II", header, 96, output.tell(), vlr_count)

        if pieces:
            extent, checksum = join_pieces(layout, output, pieces), None
        else:
            extent, checksum = write_points(layout, output, shift, rebase, compress)
        output.seek(0, io.SEEK_END)
        _write_tail(layout, output, header)

        offsets = np.where(rebase, layout.offsets + rebase * layout.scales, layout.offsets)
        struct.pack_into("<3d", header, 155, *offsets)
        if layout.point_count:
            bounds = np.sort(extent * layout.scales + offsets, axis=0)
            struct.pack_into("<6d", header, 179, *bounds[::-1].T.ravel())
        output.seek(0)
        output.write(header)
    return extent, checksum


def _replace_record(path: Path, record: bytes) -> None:
    own = [vlr for vlr in read_layout(path).vlrs if vlr.user == RECORD_USER]
    if len(record) != sum(vlr.end - vlr.payload_start for vlr in own):
        raise ValueError("the finished record has another length than the first")
    with path.open("rb+") as stream:
        for number, vlr in enumerate(own):
            stream.seek(vlr.payload_start)
            stream.write(record[number * _VLR_BYTES : (number + 1) * _VLR_BYTES])


def _checksum_of(path: Path) -> int | None:
    checksum = 0
    try:
        for records in read_records(read_layout(path)):
            checksum = zlib.crc32(records.data, checksum)
    except InputError:
        return None
    return checksum


def _is_index(record: Record) -> bool:
    return record.user == "copc" or record.key == _LAX


def _write_vlrs(layout: Layout, output: BinaryIO, record: bytes, compress: bool) -> int:
    kept = [vlr for vlr in layout.vlrs if vlr.user != RECORD_USER and not _is_index(vlr)]
    if layout.laszip and not compress:
        kept = [vlr for vlr in kept if vlr.key != LASZIP]
    for vlr in kept:
        if vlr.key == LASZIP and layout.laszip:
            _copy(layout, vlr.start, vlr.payload_start, output)
            output.write(
                laszip_to_write(layout).ljust(vlr.end - vlr.payload_start, b"\0")[: vlr.end - vlr.payload_start]
            )
        else:
            _copy(layout, vlr.start, vlr.end, output)
    parts = [record[start : start + _VLR_BYTES] for start in range(0, len(record), _VLR_BYTES)]
    signature = 0xAABB if layout.minor_version == 0 else 0
    for number, part in enumerate(parts, 1):
        output.write(VLR_HEADER.pack(signature, RECORD_USER.encode(), number, len(part), b"Calibration applied") + part)
    _copy(layout, layout.vlrs[-1].end if layout.vlrs else len(layout.header), layout.points_start, output)
    return len(kept) + len(parts)


def _write_tail(layout: Layout, output: BinaryIO, header: bytearray) -> None:
    """Copy what follows the points, without indexes, and point the header at its new place."""
    new_start = output.tell()
    dropped = [evlr for evlr in layout.evlrs if _is_index(evlr)]
    position = layout.tail_start
    for evlr in dropped:
        _copy(layout, position, evlr.start, output)
        position = evlr.end
    index_start = appended_index_start(layout)
    is_loose = index_start and index_start >= position and all(evlr.end <= index_start for evlr in layout.evlrs)
    _copy(layout, position, index_start if index_start and is_loose else layout.file_size, output)

    def moved(offset: int) -> int:
        return offset - layout.tail_start + new_start - sum(e.end - e.start for e in dropped if e.end <= offset)

    if layout.minor_version >= 3:
        (waveforms,) = struct.unpack_from("<Q", header, 227)
        if layout.tail_start <= waveforms < layout.file_size:
            struct.pack_into("<Q", header, 227, moved(waveforms))
    if layout.evlrs:
        kept = [evlr for evlr in layout.evlrs if not _is_index(evlr)]
        struct.pack_into("<QI", header, 235, moved(kept[0].start) if kept else 0, len(kept))


def _copy(layout: Layout, start: int, end: int, output: BinaryIO) -> None:
    output.writelines(blocks_of(layout.path, start, end))
