"""Arrays that live in a memory map, and the files under them."""

import mmap
import os
from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary
from zlib import crc32

import numpy as np
from scipy import sparse

from lpsketch._core.types import Array

# Comparing this much takes some 10 microseconds, a small part of the fastest query.
BYTES_WATCHED = 2**15
FEWEST_ROWS_WATCHED, MOST_ROWS_WATCHED = 5, 128
# Only rows wider than this have columns skipped, and a query on those is slow in any case.
WIDEST_ROW_BYTES = 2**16
# As each was when a model first took its map.
_FILES: "WeakKeyDictionary[mmap.mmap, tuple[str, int, int]]" = WeakKeyDictionary()


def _owners(X: Any) -> Iterator[Any]:
    """The values of `X`, what they are a view of, and so on."""
    owner = getattr(X, "data", None) if sparse.issparse(X) else X
    while isinstance(owner, np.ndarray | memoryview):
        yield owner
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    yield owner


def mapping_of(X: Any) -> mmap.mmap | None:
    """The memory map that the values of `X` live in, if any."""
    *_, owner = _owners(X)
    return owner if isinstance(owner, mmap.mmap) else None


def is_memory_mapped(X: Any) -> bool:
    return mapping_of(X) is not None


def arrays_in(state: Any) -> Iterator[Array]:
    """At any depth of dicts, lists and tuples."""
    if isinstance(state, np.ndarray):
        yield state
    elif isinstance(state, dict | list | tuple):
        for each in state.values() if isinstance(state, dict) else state:
            yield from arrays_in(each)


def read_pages(state: Any) -> None:
    """Bring in its memory-mapped arrays, so that later reads do not wait."""
    for X in arrays_in(state):
        if X.flags.forc and is_memory_mapped(X):
            X.ravel("K")[:: mmap.PAGESIZE // X.itemsize].tobytes()


class MappedFile(NamedTuple):
    mapping: mmap.mmap
    name: str  # empty if NumPy does not know it
    inode: int
    size: int

    @classmethod
    def of(cls, array: Array) -> "MappedFile":
        *views, mapping = _owners(array)
        if mapping not in _FILES:
            name = str(getattr(views[-1], "filename", None) or "")
            inode = os.stat(name).st_ino % 2**64 if os.path.exists(name) else 0
            _FILES[mapping] = name, inode, _size(mapping)
        return cls(mapping, *_FILES[mapping])

    def check_whole(self) -> None:
        """Reading a map past the end of a file that has shrunk would kill the process."""
        if _size(self.mapping) < self.size:
            raise self.changed()

    def changed(self) -> ValueError:
        return ValueError(
            f"The model reads the file {self.name or 'of a memory map'} in place, and it has been "
            "changed. Call fit again, or open an intact copy. To replace a mapped file, write or "
            "dump to a new name, and then rename it."
        )


def _size(mapping: mmap.mmap) -> int:
    try:
        return mapping.size()
    except (OSError, ValueError):  # it has no file, or has been closed
        return 0


def _files_under(state: Any) -> list[MappedFile]:
    return [MappedFile.of(array) for array in arrays_in(state) if is_memory_mapped(array)]


def check_whole(state: Any) -> None:
    for file in _files_under(state):
        file.check_whole()


def identities(state: Any) -> Array:
    """A hash of the name, and the inode, of each file under a state that is about to be stored."""
    files = _files_under(state)
    pairs = {(crc32(os.fsencode(file.name)), file.inode) for file in files if file.name}
    return np.array(sorted(pairs), np.uint64)


def check_identities(state: Any, expected: Array) -> None:
    """joblib sends a worker only the name of a mapped file, which may by now be another's.

    If the state has been opened from a file of its own, `expected` is mapped from there too.
    """
    own, inodes = [file.name for file in _files_under(expected)], dict(expected.tolist())
    for file in _files_under(state):
        inode = inodes.get(crc32(os.fsencode(file.name)), file.inode)
        if inode != file.inode and file.name not in own:
            raise ValueError(
                f"The model's file {file.name} has been replaced since the model mapped it, so it "
                "cannot go to another process by that name. Open the model again."
            )


class Watch:
    """Remembers evenly spaced rows of a memory map, to tell whether it has changed."""

    def __init__(self, array: Array) -> None:
        self._array = np.asarray(array)
        row_bytes = array.nbytes // len(array)
        count = min(max(BYTES_WATCHED // row_bytes, FEWEST_ROWS_WATCHED), MOST_ROWS_WATCHED)
        count = min(count, len(array))
        if array.ndim > 1:
            self._array = self._array[:, :: -(-row_bytes // WIDEST_ROW_BYTES)]
        self._rows = np.arange(count) * (len(array) - 1) // max(count - 1, 1)
        self._file, self._bytes = MappedFile.of(array), self._read()

    def check(self) -> None:
        self._file.check_whole()
        if self._read() != self._bytes:
            raise self._file.changed()

    def _read(self) -> bytes:
        return self._array[self._rows].tobytes()
