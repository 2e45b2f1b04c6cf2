"""Running the same work on each file, here or on the workers of a Dask cluster."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from wedgecal.core.errors import InputError, WedgecalError
from wedgecal.core.feedback import progress
from wedgecal.core.folders import probe_in
from wedgecal.core.memory import trim
from wedgecal.core.processes import in_order, in_processes, worth_starting
from wedgecal.core.workers import Parcel, load_module, require_same_view, run_task
from wedgecal.version import __version__

Advance = Callable[[float], None]
Result = TypeVar("Result")

_CONNECT_S = 10  # a running scheduler answers at once; a wrong address should not keep the user waiting
_WAIT_FOR_WORKERS_S = 60  # workers that were started together with the scheduler may still be coming up
_RESTART_S = 20  # a worker that died is started again within seconds, if at all
_ANSWER_S = 30  # a scheduler that is silent for this long is cut off or frozen
_POLL_S = 1.0
_RESUME = "Then run the command again; `apply` keeps the files that it finished."


class HasPoints(Protocol):
    @property
    def point_count(self) -> int: ...


Task = TypeVar("Task", bound=HasPoints)
Known = TypeVar("Known")


@dataclass(frozen=True)
class Informed(Generic[Task, Known]):
    """A task with what the results so far have shown. It is packed only shortly before its turn."""

    part: Task
    known: Known

    @property
    def point_count(self) -> int:
        return self.part.point_count


def map_files(
    work: Callable[[Task, Advance], Result],
    tasks: Sequence[Task],
    description: str,
    scheduler: str | None = None,
    out: Path | None = None,
    *,
    may_spread: bool = False,
) -> Iterator[Result]:
    """The result of `work(task, advance)` for each task, in their order, so that it is the same wherever it runs.

    `work` reports the points it has done through `advance`. For a cluster, it and the tasks must be picklable.
    The workers must see the files that these name by `Path`, and the folder `out` if the work writes there.
    With no cluster, work that `may_spread` goes to processes of this machine where that is quicker.
    """
    total = sum(task.point_count for task in tasks)
    with progress(description, total) as advance:
        if scheduler is not None:
            results = _on_cluster(work, tasks, scheduler, out)
        elif may_spread and (count := worth_starting([task.point_count for task in tasks], writes=out is not None)):
            trim(total)
            results = in_processes(work, tasks, count)
        else:
            yield from (work(task, advance) for task in tasks)
            return
        for task, result in zip(tasks, results, strict=True):
            advance(task.point_count)
            yield result


def _on_cluster(
    work: Callable[[Task, Advance], Result], tasks: Sequence[Task], scheduler: str, out: Path | None
) -> Iterator[Result]:
    with _connected(scheduler) as cluster, probe_in(out.absolute()) if out else nullcontext() as probe:
        shared, threads = Parcel(work, probe), cluster.await_workers()
        cluster.require_same_view([shared, Parcel(tasks, probe)])
        cluster.load_everywhere(getattr(work, "func", work).__module__)
        # What all tasks share travels once. As a task, not scattered data, it outlives the worker that holds it.
        opened = cluster.submit(shared.open)

        def submit(task: Task) -> Any:
            return cluster.submit(run_task, opened, Parcel(task, probe))

        learning = any(isinstance(task, Informed) for task in tasks)
        yield from map(cluster.result, in_order(submit, tasks, threads, learning=learning))


@contextmanager
def _connected(scheduler: str) -> Iterator["_Cluster"]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask, which is not installed. In wedgecal\'s folder, run: pip install ".[dask]"'
        ) from None
    with _quiet_client():
        try:
            client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: no Dask scheduler answers there ({error}). Start one with `dask scheduler`, "
                "or leave the option out to work on this machine."
            ) from None
        try:
            yield _Cluster(client, f"--scheduler {scheduler}")
        finally:
            with suppress(Exception):  # there may be nobody left to say goodbye to
                client.close(timeout=_CONNECT_S)


@contextmanager
def _quiet_client() -> Iterator[None]:
    """Dask logs a lost connection with tracebacks. The user gets one message in their place."""
    loggers = [logging.getLogger(f"distributed{part}") for part in ("", ".client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class _Cluster:
    """A Dask client that never waits for ever, and says what it has lost."""

    def __init__(self, client: Any, where: str) -> None:
        self.client, self.where = client, where

    def await_workers(self) -> int:
        """How many threads they have."""
        deadline = time.monotonic() + _WAIT_FOR_WORKERS_S
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise InputError(f"{self.where} has no workers. Start some with `dask worker`.")
            time.sleep(_POLL_S / 4)
        return threads

    def require_same_view(self, parcels: Sequence[Parcel]) -> None:
        """On every worker, before any of them writes."""
        files = {name: mark for parcel in parcels for name, mark in parcel.files.items()}
        check = partial(require_same_view, __version__, files, parcels[0].probe)
        self._on_each_worker(check)

    def load_everywhere(self, module: str) -> None:
        """All at once. Otherwise the others would start to import it only when the first has finished."""
        self._on_each_worker(partial(load_module, module))

    def _on_each_worker(self, function: Callable[[], None]) -> None:
        """A worker that dies now leaves its turn to another."""
        with self._asking():
            workers = list(self._ask(self.client.scheduler.ncores))
        call = Parcel(function, None).call
        for future in [self.submit(call, workers=[worker], allow_other_workers=True) for worker in workers]:
            self.result(future)

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with self._asking():
            return self.client.submit(function, *arguments, pure=False, **options)

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        last_worker_s, patience_s = time.monotonic(), _RESTART_S / 2
        while True:
            with self._asking(), suppress(TimeoutError):
                if (error := future.exception(timeout=_POLL_S)) is None:
                    patience_s *= 2  # its worker may be gone, or the network only slow
                    return future.result(timeout=patience_s)
                break
            if self._threads():
                last_worker_s = time.monotonic()
            elif time.monotonic() - last_worker_s > _RESTART_S:
                raise WedgecalError(
                    f"{self.where}: its last worker was lost, and none came back in {_RESTART_S} s. Start some with "
                    f"`dask worker`, with 1.5 GB a thread. {_RESUME}"
                )
        if isinstance(error, KilledWorker):
            raise WedgecalError(f"{self.where}: several workers died on the same file. Give each 1.5 GB a thread.")
        if isinstance(error, ImportError) or "deserialization of the task graph" in str(error):
            raise InputError(
                f"{self.where}: the cluster cannot load wedgecal's code ({str(error.__cause__ or error)[:200]}). "
                "Install this version of wedgecal for the scheduler and for every worker."
            )
        raise error

    def _threads(self) -> int:
        with self._asking():
            return int(sum(self._ask(self.client.scheduler.ncores).values()))

    def _ask(self, request: Callable[[], Any]) -> Any:
        return self.client.sync(request, callback_timeout=_ANSWER_S)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """By the moment at which the scheduler goes, Dask raises any of a dozen errors. No task's error passes here."""
        try:
            yield
        except (Exception, asyncio.CancelledError):
            raise WedgecalError(
                f"{self.where}: the scheduler was lost. Start it and its workers again. {_RESUME}"
            ) from None
