"""What travels to a cluster's workers, and the check that they see the same files as this machine."""

import hashlib
import io
import os
import pickle
import socket
import time
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from wedgecal.core.errors import InputError
from wedgecal.core.memory import reuse_freed_arrays
from wedgecal.version import __version__

_ENDS_BYTES = 1 << 16  # with the size, a file's two ends tell it from another version, at no cost
_NEW_FILE_S = 5.0  # a network share may take this long to show a file that another machine made
_WAY_OUT = "Keep the files on a share that every worker has under the same path, or leave out --scheduler."


class Parcel:
    """Something pickled, with every path in it made absolute: a worker has a working folder of its own.

    It is opaque to Dask, which would otherwise take dataclasses and partial functions apart. `files` has a mark of each
    file that it names, except those in the folder of `probe`, which are about to be written.
    """

    def __init__(self, content: Any, probe: Path | None) -> None:
        import cloudpickle

        paths: set[Path] = set()

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                if not isinstance(item, Path):
                    return super().reducer_override(item)
                paths.add(item.absolute())
                return Path, (str(item.absolute()),)

        Pickler(stream := io.BytesIO()).dump(content)
        self.pickled, self.probe = stream.getvalue(), str(probe) if probe else None
        inputs = (path for path in paths if probe is None or path.parent != probe.parent)
        self.files = {str(path): mark for path in inputs if (mark := _mark(path))}

    def open(self) -> Any:
        """Each task checks for itself too, since a worker may join at any time."""
        require_same_view(__version__, self.files, self.probe)
        return pickle.loads(self.pickled)

    def call(self) -> Any:
        return self.open()()


def load_module(name: str) -> None:
    import_module(name)


def run_task(work: Callable[[Any, Callable[[float], None]], Any], task: Parcel) -> Any:
    reuse_freed_arrays()
    return work(task.open(), lambda amount: None)


def require_same_view(version: str, files: Mapping[str, str], probe: str | None) -> None:
    """Runs on a worker. `probe` is a file that was just made in the output folder."""
    worker = f"--scheduler: a worker on {socket.gethostname()}"
    if version != __version__:
        raise InputError(f"{worker} has wedgecal {__version__}, not {version}. Install the same version everywhere.")
    for name, mark in files.items():
        if (found := _mark(Path(name))) != mark:
            raise InputError(f"{worker} {'has another file as' if found else 'cannot read'} {name}. {_WAY_OUT}")
    deadline = time.monotonic() + _NEW_FILE_S
    while probe and not Path(probe).exists():
        if time.monotonic() > deadline:
            raise InputError(f"{worker} does not see this machine's output folder {Path(probe).parent}. {_WAY_OUT}")
        time.sleep(0.2)


def _mark(path: Path) -> str | None:
    try:
        with path.open("rb") as stream:
            start, size = stream.read(_ENDS_BYTES), os.fstat(stream.fileno()).st_size
            stream.seek(max(size - _ENDS_BYTES, 0))
            return f"{size} {hashlib.sha256(start + stream.read()).hexdigest()[:32]}"
    except OSError:
        return None
