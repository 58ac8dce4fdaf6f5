"""The one walker that turns objects into arrays and plain values, and back.

The names of `storable` classes and of their fields belong to the stored format.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, unchecked_csr
from lpsketch._core.types import Array, State

T = TypeVar("T")

STORABLE: dict[str, Any] = {}


def storable(kind: type[T]) -> type[T]:
    """For a dataclass or a named tuple. With a `version` it is a cache: another opens as None."""
    STORABLE[kind.__name__] = kind
    return kind


@dataclass_transform(frozen_default=True, eq_default=False)
def record(kind: type[T]) -> type[T]:
    """Make it a frozen dataclass, and `storable`."""
    return storable(dataclass(frozen=True, eq=False)(kind))


class Pooled(NamedTuple):
    """A value whose many arrays are stored as one. A memory map of each would hold a file."""

    value: Any


def field_names(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else [each.name for each in fields(kind)]


def to_state(value: Any, shared: State | None = None, pool: bytearray | None = None) -> Any:
    """Objects that are `shared` are stored by their names there."""
    kind = type(value)
    for name, each in (shared or {}).items():
        if value is each:
            return {"stored_as": "shared", "name": name}
    if STORABLE.get(kind.__name__) is kind:
        own = to_state({name: getattr(value, name) for name in field_names(kind)}, shared, pool)
        return {"stored_as": kind.__name__, "version": getattr(kind, "version", 0), "fields": own}
    if kind is Pooled:
        inner = to_state(value.value, shared, pool := bytearray())
        return {"stored_as": "pool", "value": inner, "bytes": np.frombuffer(pool, np.uint8)}
    if isinstance(value, np.ndarray) and pool is not None:
        pool += bytes(-len(pool) % value.itemsize)
        place = value.shape, value.dtype.str, len(pool)
        pool += value.tobytes()
        return {"stored_as": "pooled", "place": place}
    if kind is Rows:
        return {"stored_as": "rows", "parts": to_state(list(value.parts), shared, pool)}
    if isinstance(value, sparse.csr_array | sparse.csr_matrix):
        arrays = to_state([value.data, value.indices, value.indptr], shared, pool)
        return {"stored_as": "csr", "arrays": arrays, "shape": tuple(map(int, value.shape))}
    if kind is dict:
        return {key: to_state(item, shared, pool) for key, item in value.items()}
    return kind(to_state(item, shared, pool) for item in value) if kind in (list, tuple) else value


def from_state(state: Any, shared: State | None = None, pool: Array | None = None) -> Any:
    if type(state) in (list, tuple):
        return type(state)(from_state(item, shared, pool) for item in state)
    if type(state) is not dict:
        return state
    match state.get("stored_as"):
        case None:
            return {key: from_state(item, shared, pool) for key, item in state.items()}
        case "shared":
            return (shared or {})[state["name"]]
        case "pool":
            return Pooled(from_state(state["value"], shared, state["bytes"]))
        case "pooled":
            shape, dtype, offset = state["place"]
            return np.ndarray(shape, dtype, pool, offset)
        case "rows":
            return Rows(*from_state(state["parts"], shared, pool))
        case "csr":
            values, indices, indptr = map(np.asarray, from_state(state["arrays"], shared, pool))
            return unchecked_csr(values, indices, indptr, state["shape"][1])
    kind = STORABLE[state["stored_as"]]
    if state["version"] != getattr(kind, "version", 0):
        return None
    return kind(**from_state(state["fields"], shared, pool))
