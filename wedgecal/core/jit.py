"""Compiling kernels, and running them on every core.

Kernels release the GIL and run on a plain thread pool. Unlike numba's `prange`, that compiles fast, is safe inside
Dask's threads, and splits the work the same way on any number of cores.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from threading import current_thread
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from wedgecal.core.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK = 32_768  # items for each task: enough to outweigh the call, and few enough to share a chunk among the cores
_THREAD_NAME = "wedgecal-kernel"
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def jitable(function: Function) -> Function:
    """A helper that is compiled into kernels, and that Python can also call as it stands, with whole arrays."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. It checks nothing, and is cached on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(function, _OPTIONS)  # where `cache=True` puts numba's own
    return cast(Function, compiled)


@intrinsic
def _square_root(typing_context: Any, value: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [arguments[0].type]), arguments)

    return numba.float64(numba.float64), generate


# numba's own square root is a call into libm, which keeps a loop from running on several pulses at once.
sqrt = cast(Callable[[float], float], _square_root)


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], shape)
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, into every cache, as data
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


# Asks early for the item at a flat index of a contiguous array, where a loop jumps about in more than the cache holds.
prefetch = cast(Callable[[Any, int], None], _prefetch)


# A signed index might count from the end. Testing for that takes time, and also keeps a loop to one pulse at a time.
unsigned = cast(Callable[[int], int], numba.uint64)


@inline
def span(start: int, stop: int) -> range:
    return range(unsigned(start), unsigned(stop))


def thread_count() -> int:
    """All the cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)


def map_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order, computed on every core."""
    items = list(items)
    if len(items) < 2 or thread_count() == 1 or current_thread().name.startswith(_THREAD_NAME):
        return [function(item) for item in items]
    return list(_pool(os.getpid()).map(function, items))


def map_evenly(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For a function that itself uses every core. With many items, each core takes whole ones, and waits less."""
    return map_threads(function, items) if len(items) >= 3 * thread_count() else [function(item) for item in items]


def in_background(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """For work that releases Python's lock, beside a caller that holds it."""
    return _pool(os.getpid()).submit(function, *arguments)


def run_blocks(function: Callable[..., Any], count: int, *arguments: Any, block: int = BLOCK) -> None:
    """Call `function(start, stop, *arguments)` over `count` items, in blocks, on every core."""
    map_threads(lambda start: function(start, min(start + block, count), *arguments), range(0, count, block))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=_THREAD_NAME)
