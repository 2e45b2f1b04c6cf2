"""When the GNU C library gives freed memory back to the system. Elsewhere, these do nothing."""

import ctypes
import sys

_FEWEST_POINTS = 500_000  # fewer leave little behind, and getting memory anew takes time
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in malloc.h
_LARGEST_KEPT_BYTES = 32 << 20  # the most that the library allows, and enough for the arrays of a batch of points


def trim(point_count: int) -> None:
    """After work on so many points. The library would keep hundreds of megabytes of their freed arrays."""
    if point_count >= _FEWEST_POINTS:
        _call("malloc_trim", 0)


def reuse_freed_arrays() -> None:
    """For a worker. Dask tells the library to give back each array at once, and getting them anew is slow."""
    _call("mallopt", _MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
    _call("mallopt", _TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
