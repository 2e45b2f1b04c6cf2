"""Arrays that grow with the hours flown, kept in temporary files once they are large."""

import mmap
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, TypeVar, cast
from weakref import WeakSet

import numpy as np

from wedgecal.core.arrays import Floats
from wedgecal.core.errors import WedgecalError

Content = TypeVar("Content")

MOST_BYTES_IN_MEMORY = 32 << 20  # 50 minutes of a trajectory at 200 Hz, so that most flights need no file
_ALIGNMENT = 64  # bytes, for the widest vector instructions
_mapped: WeakSet[mmap.mmap] = WeakSet()


def spooled(blocks: Iterable[Sequence[Floats]]) -> list[Floats]:
    """The blocks' first arrays joined, then their second ones, and so on. The results must not be written to."""
    blocks, held, size = iter(blocks), [], 0
    for block in blocks:
        held.append(block)
        if (size := size + sum(array.nbytes for array in block)) > MOST_BYTES_IN_MEMORY:
            return _in_files(chain(held, blocks), [array.shape[1:] for array in block])
    return [np.concatenate(arrays) for arrays in zip(*held, strict=True)]


def release() -> None:
    """Give back the memory of what has been read from the files. Windows does that by itself."""
    for mapping in list(_mapped) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapping.madvise(mmap.MADV_DONTNEED)


def set_aside(content: Content) -> Content:
    """For what is seldom read again: an equal copy with its arrays in a file, if they are large and there is room."""
    buffers: list[pickle.PickleBuffer] = []
    pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
    if sum(buffer.raw().nbytes for buffer in buffers) > MOST_BYTES_IN_MEMORY:
        with suppress(OSError), tempfile.TemporaryFile() as stream:
            _store(content, stream)
            stream.seek(0)
            return cast(Content, _load(stream))
    return content


def store(content: Any, path: Path) -> None:
    """For `load` in other processes, which then share its arrays and do not copy them."""
    with _writing(), path.open("wb") as stream:
        _store(content, stream)


def load(path: Path) -> Any:
    with path.open("rb") as stream:
        return _load(stream)


def _store(content: Any, stream: IO[bytes]) -> None:
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
    pickle.dump((pickled, [buffer.raw().nbytes for buffer in buffers]), stream)
    for buffer in buffers:
        stream.write(bytes(-stream.tell() % _ALIGNMENT))
        stream.write(buffer.raw())
        release()


def _load(stream: IO[bytes]) -> Any:
    (pickled, sizes), position = pickle.load(stream), stream.tell()
    whole, buffers = memoryview(_mapping_of(stream)), []
    for size in sizes:
        position += -position % _ALIGNMENT
        buffers.append(whole[position : (position := position + size)])
    return pickle.loads(pickled, buffers=buffers)


def _in_files(blocks: Iterable[Sequence[Floats]], row_shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    with _writing(), ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile()) for _ in row_shapes]
        for block in blocks:
            for file, array in zip(files, block, strict=True):
                file.write(np.ascontiguousarray(array, float).data)
                file.flush()
        return [np.frombuffer(_mapping_of(f)).reshape(-1, *shape) for f, shape in zip(files, row_shapes, strict=True)]


def _mapping_of(file: IO[bytes]) -> mmap.mmap:
    """Not read-only, since kernels would be compiled a second time for such arrays."""
    _mapped.add(mapping := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return mapping


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WedgecalError(
            f"{tempfile.gettempdir()}: a long flight cannot be kept in this temporary folder ({error.strerror}). "
            "Make room there, or set TMPDIR to another folder."
        ) from None
