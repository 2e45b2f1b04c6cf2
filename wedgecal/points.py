"""A batch of lidar points, with the few fields that wedgecal works from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from wedgecal.arrays import Bools, Floats, Ints

# Bits of `Points.flags`.
FORE = 1  # scan direction flag 1
LAST = 2  # the last return of its pulse; also where return numbers are unset
SINGLE = 4  # the only return of its pulse; also where return numbers are unset
UNUSABLE = 8  # withheld, or classified as noise: corrected, but never measured on
CHANNEL_SHIFT = 4  # the scanner channel is in the two bits from here


@dataclass(frozen=True, eq=False)
class Points:
    xyz: Floats  # (3, n) float64, in the files' coordinates and units
    time_s: Floats  # float64 GPS time as stored (LAS 1.5: as adjusted standard time); 0 where there is none
    source_id: Ints  # uint16
    flags: Ints  # uint8
    scan_angle_deg: Floats | None = None  # float32, where it was asked for
    intensity: Ints | None = None  # uint16, where it was asked for

    def __len__(self) -> int:
        return len(self.time_s)

    def has(self, flag: int) -> Bools:
        return (self.flags & flag) != 0

    def take(self, rows: slice | Ints | Bools) -> Self:
        """A copy of some of the points."""
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        index = np.flatnonzero(index) if index.dtype == bool else index
        columns = (getattr(self, entry.name) for entry in fields(self))
        return type(self)(*(None if values is None else values.take(index, axis=-1) for values in columns))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if not parts:
            return cls(np.empty((3, 0)), np.empty(0), np.empty(0, np.uint16), np.empty(0, np.uint8))
        columns = ([getattr(part, entry.name) for part in parts] for entry in fields(cls))
        return cls(*(None if values[0] is None else np.concatenate(values, axis=-1) for values in columns))
