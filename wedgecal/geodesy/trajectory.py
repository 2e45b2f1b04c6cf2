"""Where the aircraft was, and how it lay."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from wedgecal.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Samples in strictly rising time. Heights are ellipsoidal, and headings are from true north.

    Time may be in any GPS form. Week seconds run on past 604,800 where the week rolls over.
    """

    source: str  # the file, for messages
    time_s: Floats
    lat_rad: Floats
    lon_rad: Floats
    height_m: Floats
    roll_rad: Floats
    pitch_rad: Floats
    heading_rad: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def take(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, **{entry.name: getattr(self, entry.name)[rows] for entry in fields(self)[1:]})

    def between(self, start_s: float, end_s: float) -> Self:
        """The samples that interpolation within this span needs."""
        first, last = np.searchsorted(self.time_s, [start_s, end_s])
        return self.take(slice(max(first - 1, 0), last + 1))

    @property
    def longest_step_s(self) -> float:
        """A longer step between two samples is a gap, and is never interpolated across."""
        return max(5 * float(np.median(np.diff(self.time_s))), 0.1) if len(self) > 1 else 0.0


@dataclass(frozen=True, eq=False)
class NavigationAccuracy:
    """A navigation system's own estimate of its error over time, one sigma."""

    source: str
    time_s: Floats
    position_ned_m: Floats  # (3, n)
    attitude_deg: Floats  # (3, n): roll, pitch, heading
