"""Deciding when to use the optional numba kernels, and doing without them if they fail."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

from lpsketch._core.checks import check_option, import_extra
from lpsketch._kernels import plain

SWITCH = "LPSKETCH_KERNELS"
# What importing numba and reading its cache take.
LOADING_SECONDS = 0.4

_state = SimpleNamespace(forgone=0.0, compiled=None, failed=False)


def expect(saved_seconds: float) -> None:
    """Note what numba would save on some work. It loads once the savings add up to its cost."""
    _state.forgone += saved_seconds


def available() -> bool:
    """Whether enough work would be given to numba."""
    return _choice() != "numpy" and not _state.failed and _installed()


def kernels() -> Any:
    """`plain`, or its compiled counterpart."""
    choice = _choice()
    if choice == "numba" and not _installed():
        import_extra("numba", "fast")
    if choice == "numpy" or _state.failed:
        return plain
    if not _state.compiled and (choice == "numba" or _state.forgone >= LOADING_SECONDS):
        try:
            module = import_module("lpsketch._kernels.compiled")
            loops = {name: _guarded(module, name) for name in module.__all__}
            _state.compiled = SimpleNamespace(**loops)
        except Exception as error:  # numba has many ways to be set up unusably
            _give_up(error)
    return _state.compiled or plain


def _choice() -> str:
    return _checked(os.environ.get(SWITCH) or "auto")


@cache
def _checked(choice: str) -> str:
    check_option(SWITCH, choice, ("auto", "numpy", "numba"))
    return choice


@cache
def _installed() -> bool:
    return find_spec("numba") is not None


def _guarded(module: Any, name: str) -> Callable[..., Any]:
    """numba compiles or reads its cache on a loop's first call, so that is where it fails."""

    def call(*arguments: Any) -> Any:
        try:
            return getattr(module, name)(*arguments)
        except MemoryError:
            raise
        except Exception as error:
            with suppress(Exception):
                module.clear_cache()  # so that the next process is not hit too
            _give_up(error)
            return getattr(plain, name)(*arguments)

    return call


def _give_up(error: Exception) -> None:
    _state.compiled, _state.failed = None, True
    if _choice() == "numba":
        warnings.warn(
            f"{SWITCH}=numba, but numba failed, so NumPy is used: {error!r}", stacklevel=2
        )
