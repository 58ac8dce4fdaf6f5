"""What pickle and joblib store: plain arrays and values, under a format version."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from lpsketch._core.mappings import check_identities, check_whole, identities
from lpsketch._core.rows import Rows, unchecked_csr
from lpsketch._core.types import Array, State

T = TypeVar("T")

FORMAT_VERSION = 5


def public(item: T) -> T:
    """Name a class or function by the package, so that no pickle holds a private path."""
    item.__module__ = "lpsketch"
    return item


class Pooled(NamedTuple):
    """A value whose many arrays are stored as one. A memory map of each would hold a file."""

    value: Any


def pack(value: Any, pool: bytearray | None = None) -> Any:
    """Replace rows and sparse matrices, at any depth of dicts and lists, by dicts of arrays."""
    if isinstance(value, Pooled):
        packed = pack(value.value, pool := bytearray())
        return {"stored_as": "pool", "value": packed, "bytes": np.frombuffer(pool, np.uint8)}
    if isinstance(value, np.ndarray) and pool is not None:
        pool += bytes(-len(pool) % value.itemsize)
        place = value.shape, value.dtype.str, len(pool)
        pool += value.tobytes()
        return {"stored_as": "pooled", "place": place}
    if isinstance(value, Rows):
        return {"stored_as": "rows", "parts": pack(list(value.parts), pool)}
    if isinstance(value, sparse.csr_array | sparse.csr_matrix):
        arrays = pack([value.data, value.indices, value.indptr], pool)
        return {"stored_as": "csr", "arrays": arrays, "shape": tuple(map(int, value.shape))}
    if type(value) is dict:
        return {key: pack(item, pool) for key, item in value.items()}
    return [pack(item, pool) for item in value] if type(value) is list else value


def unpack(value: Any, pool: Array | None = None) -> Any:
    if type(value) is list:
        return [unpack(item, pool) for item in value]
    if type(value) is not dict:
        return value
    match value.get("stored_as"):
        case "pool":
            return unpack(value["value"], value["bytes"])
        case "pooled":
            shape, dtype, offset = value["place"]
            return np.ndarray(shape, dtype, pool, offset)
        case "rows":
            return Rows(*unpack(value["parts"], pool))
        case "csr":
            values, indices, indptr = map(np.asarray, unpack(value["arrays"], pool))
            return unchecked_csr(values, indices, indptr, value["shape"][1])
    return {key: unpack(item, pool) for key, item in value.items()}


class Stored:
    """Mixin that stamps an object's state with the format, and refuses a newer one.

    `_stored_keys` gives the key of each private attribute, or None if it is not stored. The keys
    belong to the format and the attributes' names do not. Public attributes, and those that other
    libraries add, are stored under their own names.
    """

    _stored_keys: ClassVar[dict[str, str | None]] = {}

    def __getstate__(self) -> State:
        stored = {}
        for name, value in self._to_stored(vars(self).copy()).items():
            if key := self._stored_keys.get(name, name):
                stored[key] = pack(value)
        check_whole(stored)
        state = {"format_version": FORMAT_VERSION, "attributes": stored}
        return state | {"files": files} if len(files := identities(stored)) else state

    def __setstate__(self, state: State) -> None:
        version = state["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this lpsketch "
                f"reads formats up to {FORMAT_VERSION}. Upgrade lpsketch to load it."
            )
        names = {key: name for name, key in self._stored_keys.items()}
        stored = state["attributes"]
        check_identities(stored, state.get("files", np.empty(0)))
        self._restore({names.get(key, key): unpack(value) for key, value in stored.items()})

    def _to_stored(self, attributes: State) -> State:
        """Make plain values of `attributes`, a copy of the object's that no writer can reach."""
        return attributes

    def _restore(self, attributes: State) -> None:
        vars(self).update(attributes)
