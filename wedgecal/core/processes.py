"""Running the same work on each of many files, in processes of this machine.

lazrs holds Python's lock while it works. In one process, a file's own steps cannot overlap the decoding of the next,
and a small file has too few chunks to keep every core busy.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from wedgecal.core.errors import WedgecalError
from wedgecal.core.jit import thread_count
from wedgecal.core.memory import reuse_freed_arrays
from wedgecal.core.spool import load, store

_MOST_PROCESSES = 4  # each takes a quarter of a gigabyte
_FEWEST_POINTS = 20_000_000  # each also takes a second to start
_SMALL_POINTS = 1_000_000  # 20 chunks, which do keep the cores busy
_LARGEST_SHARE = 1 / 6  # of all points. With a larger file, the other process may idle for longer than it gained
_IN_FLIGHT_EACH = 3  # results are taken in order, so the others need work while one file is slow
_IDLE_S = 60  # ends the processes of a killed command where they cannot tell that it is gone, as on Windows
_work: list[Callable[[Any, Callable[[float], None]], Any]] = []  # in a worker: what it does with each task


def worth_starting(point_counts: Sequence[int], *, writes: bool) -> int:
    """How many processes, or 0. Work that `writes` has so many steps of its own that two gain on large files too."""
    can_start = not multiprocessing.current_process().daemon and not getattr(sys, "frozen", False)
    if not can_start or thread_count() < 2 or (total := sum(point_counts)) < _FEWEST_POINTS:
        return 0
    if total < _SMALL_POINTS * len(point_counts):
        return min(thread_count(), _MOST_PROCESSES)
    return 2 if writes and max(point_counts) <= _LARGEST_SHARE * total else 0


def in_order(
    submit: Callable[[Any], Any], tasks: Sequence[Any], worker_count: int, *, learning: bool = False
) -> Generator[Any, None, None]:
    """Each task's future. Few are in flight, or results would pile up; at first fewer, if they are `learning`."""
    most = _IN_FLIGHT_EACH * worker_count
    futures: list[Any] = []
    try:
        for position in range(len(tasks)):
            in_flight = min(worker_count + 1 + position // 4, most) if learning else most
            futures += map(submit, tasks[position + len(futures) : position + in_flight])
            yield futures.pop(0)
    finally:
        for future in futures:
            if isinstance(future, Future):  # Dask's end with their client
                future.cancel()


def in_processes(
    work: Callable[[Any, Callable[[float], None]], Any], tasks: Sequence[Any], count: int
) -> Iterator[Any]:
    """The results in the order of the tasks."""
    from loky import ProcessPoolExecutor  # unlike Python's own, it does not run the caller's script again

    threads = str(-(-thread_count() // count))
    environment = {"NUMBA_NUM_THREADS": threads, "RAYON_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory(prefix="wedgecal-", ignore_cleanup_errors=True) as folder:
        store(work, path := Path(folder) / "work")
        starting = {"initializer": _start, "initargs": (path, os.getpid())}
        with (
            ProcessPoolExecutor(count, timeout=_IDLE_S, env=environment, **starting) as pool,
            closing(in_order(partial(pool.submit, _run, stop := Path(folder) / "stop"), tasks, count)) as futures,
        ):
            try:
                yield from (future.result() for future in futures)
            except BrokenExecutor:
                raise WedgecalError(
                    "One of wedgecal's processes was ended, perhaps for lack of memory. Run the command again; with "
                    "NUMBA_NUM_THREADS=1 it starts none."
                ) from None
            finally:
                with suppress(OSError):
                    stop.touch()


def _start(path: Path, parent_id: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent_id:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command answers Ctrl+C, and then stops the work in good order
    if os.getppid() == parent_id:
        threading.Thread(target=end_with_parent, daemon=True).start()
    reuse_freed_arrays()
    _work.append(load(path))


def _run(stop: Path, task: Any) -> Any:
    def advance(amount: float) -> None:
        if stop.exists():
            raise CancelledError

    return _work[0](task, advance)
