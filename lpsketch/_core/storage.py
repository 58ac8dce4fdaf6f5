"""What pickle and joblib store: plain arrays and values, under a format version."""

from functools import update_wrapper
from importlib import import_module
from inspect import getattr_static
from types import CellType, FunctionType
from typing import Any, ClassVar, TypeVar

import numpy as np

from lpsketch._core.mappings import check_identities, check_whole, identities
from lpsketch._core.state import from_state, to_state
from lpsketch._core.types import State

T = TypeVar("T")

FORMAT_VERSION = 5


def public(item: T) -> T:
    """Name a class or function by the package, so that no pickle holds a private path."""
    item.__module__ = "lpsketch"
    if not isinstance(item, type):
        return item
    # Python's error for a wrong argument would name the private base that defined the method.
    for name in dir(item):
        method = getattr_static(item, name)
        is_ours = isinstance(method, FunctionType) and method.__module__.startswith("lpsketch._")
        if is_ours and (name == "__init__" or not name.startswith("_")):
            setattr(item, name, _renamed(method, f"{item.__name__}.{name}"))
    return item


def _renamed(function: Any, name: str) -> FunctionType:
    """A copy, also of the function that it wraps."""
    inner = getattr(function, "__wrapped__", function)
    cells = tuple(
        CellType(_renamed(inner, name)) if cell.cell_contents is inner else cell
        for cell in function.__closure__ or ()
    )
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    update_wrapper(copy, function)
    copy.__kwdefaults__, copy.__qualname__ = function.__kwdefaults__, name
    return copy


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
                stored[key] = to_state(value)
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
        attributes = {names.get(key, key): value for key, value in stored.items()}
        if version == FORMAT_VERSION:
            self._restore(attributes)
        else:  # the migrations know all packages, so nothing else imports them
            import_module("lpsketch._migration").restore(self, from_state(attributes))

    def _to_stored(self, attributes: State) -> State:
        """Make plain values of `attributes`, a copy of the object's that no writer can reach."""
        return attributes

    def _restore(self, attributes: State) -> None:
        """From the state of each attribute."""
        vars(self).update(from_state(attributes))
