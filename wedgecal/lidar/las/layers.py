"""Rewriting LAZ 1.4 without decoding the fields that stay as they are and that nobody reads.

A chunk holds its first point as it is, its count, the size of each layer, and then the layers: a stream of bytes for
each field. Intensity, colour and extra bytes are coded without regard to the coordinates, so they can be copied.
"""

import io
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import lazrs

from wedgecal.io.source import open_input
from wedgecal.lidar.las.layout import Chunk, Layout, chunk_fields
from wedgecal.lidar.las.records import ALL_LAYERS, Records, batches, layers_for, read_chunks, stored_xyz

_INTENSITY, _TIME, _OWN_LAYERS = 4, 8, 9  # places among a point's own layers. Colour and extra bytes follow those


class Layered(NamedTuple):
    """A chunk."""

    first_point: bytes
    point_count: int
    layers: list[bytes]

    def packed(self) -> bytes:
        fields = struct.pack(f"<{1 + len(self.layers)}I", self.point_count, *map(len, self.layers))
        return b"".join([self.first_point, fields, *self.layers])


def moved_chunks(
    layout: Layout, vlr: lazrs.LazVlr, move: Callable[[Records], None], rows: range | None
) -> Iterator[Layered]:
    """`move` changes the records' coordinates in place, and must not read their intensity."""
    layers = layers_for(scan_angle=True, intensity=False)
    with open_input(layout.path) as source:
        for batch in batches(layout, rows=rows):
            move(records := read_chunks(layout, source, batch, layers))
            chunks = _compressed(layout, vlr, records)
            if layers == ALL_LAYERS:
                yield from chunks
            elif joined := _with_copied_layers(chunks, [_stored(layout, source, chunk) for chunk, _ in batch]):
                yield from joined
            else:
                whole = read_chunks(layout, source, batch, layers := ALL_LAYERS)
                stored_xyz(whole)[:] = stored_xyz(records)
                yield from _compressed(layout, vlr, whole)


def _with_copied_layers(new: Sequence[Layered], old: Sequence[Layered]) -> list[Layered] | None:
    """`new` with the intensity, colour and extra bytes of `old`. None if those might not decode as they did.

    They are coded by each point's return numbers and channel, and by whether the writer took its time for a new one.
    That last is a choice, which both writers made alike if their layers of time are the same bytes.
    """
    joined = []
    for own, source in zip(new, old, strict=True):
        if own.layers[_TIME] != source.layers[_TIME]:
            return None
        layers = [
            source.layers[k] if k == _INTENSITY or k >= _OWN_LAYERS else each for k, each in enumerate(own.layers)
        ]
        joined.append(own._replace(layers=layers))
    return joined


def _compressed(layout: Layout, vlr: lazrs.LazVlr, records: Records) -> list[Layered]:
    compressor = lazrs.ParLasZipCompressor(stream := io.BytesIO(), vlr)
    compressor.compress_many(records.reshape(-1).data)
    compressor.done()
    stream.seek(8)  # past the offset of the chunks' table
    return [_read(layout, stream) for _ in range(0, len(records), vlr.chunk_size())]


def _stored(layout: Layout, source: BinaryIO, chunk: Chunk) -> Layered:
    source.seek(chunk.start)
    return _read(layout, source)


def _read(layout: Layout, stream: BinaryIO) -> Layered:
    first_point, fields = stream.read(layout.record_size), chunk_fields(layout)
    count, *sizes = fields.unpack(stream.read(fields.size))
    return Layered(first_point, count, [stream.read(size) for size in sizes])
