"""What pickle and joblib store: plain arrays and values, under a format version."""

from typing import Any, ClassVar, TypeVar

from scipy import sparse

from lpsketch._core.rows import Rows
from lpsketch._core.types import State

T = TypeVar("T")

FORMAT_VERSION = 4


def public(item: T) -> T:
    """Name a class or function by the package, so that no pickle holds a private path."""
    item.__module__ = "lpsketch"
    return item


def pack(value: Any) -> Any:
    """Replace rows and sparse matrices, at any depth of dicts and lists, by dicts of arrays."""
    if isinstance(value, Rows):
        return {"stored_as": "rows", "parts": [pack(part) for part in value.parts]}
    if isinstance(value, sparse.csr_array | sparse.csr_matrix):
        arrays = [value.data, value.indices, value.indptr]
        return {"stored_as": "csr", "arrays": arrays, "shape": tuple(map(int, value.shape))}
    if type(value) is dict:
        return {key: pack(item) for key, item in value.items()}
    return list(map(pack, value)) if type(value) is list else value


def unpack(value: Any) -> Any:
    if type(value) is list:
        return list(map(unpack, value))
    if type(value) is not dict:
        return value
    if value.get("stored_as") == "rows":
        return Rows(*map(unpack, value["parts"]))
    if value.get("stored_as") == "csr":
        return sparse.csr_array(tuple(value["arrays"]), shape=value["shape"])
    return {key: unpack(item) for key, item in value.items()}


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
        return {"format_version": FORMAT_VERSION, "attributes": stored}

    def __setstate__(self, state: State) -> None:
        version = state["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this lpsketch "
                f"reads formats up to {FORMAT_VERSION}. Upgrade lpsketch to load it."
            )
        names = {key: name for name, key in self._stored_keys.items()}
        stored = state["attributes"]
        self._restore({names.get(key, key): unpack(value) for key, value in stored.items()})

    def _to_stored(self, attributes: State) -> State:
        """Make plain values of `attributes`, a copy of the object's that no writer can reach."""
        return attributes

    def _restore(self, attributes: State) -> None:
        vars(self).update(attributes)
