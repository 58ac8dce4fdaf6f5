"""Loading numba for the jobs that repay it, and doing without it if it fails."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from lpsketch._core.checks import check_option
from lpsketch._kernels.arrays import KernelError
from lpsketch._kernels.lock import COMPILING, sheltered

P = ParamSpec("P")
T = TypeVar("T")

SWITCH = "LPSKETCH_KERNELS"
CHOICES = ("auto", "numpy", "numba")


@dataclass
class _State:
    loaded: Any = None
    failed: bool = False


class _Loops:
    """The package `compiled`, for callers that have asked `has_numba`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_state.loaded, name)


_state = _State()
if TYPE_CHECKING:
    from lpsketch._kernels import compiled as loops
else:
    loops = _Loops()


def has_numba(*, is_large_job: bool = False) -> bool:
    """Whether `loops` may be used. A large job loads them, and then all jobs use them."""
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in CHOICES:
        check_option(SWITCH, choice, CHOICES)
    if choice == "numpy" or _state.failed:
        return False
    if _state.loaded is None and (is_large_job or choice == "numba"):
        outcome = sheltered(lambda: import_module("lpsketch._kernels.compiled"))
        if error := outcome.exception():  # numba has many ways to be set up unusably
            _give_up(error)
        else:
            _state.loaded = outcome.result()
    return _state.loaded is not None


def retried_without_numba(function: Callable[P, T]) -> Callable[P, T]:
    """The function starts afresh if a loop fails to compile on the way."""

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        try:
            return function(*arguments, **options)
        except KernelError as error:
            _give_up(error.__cause__ or error)
            return function(*arguments, **options)

    return run


def _give_up(cause: BaseException) -> None:
    with COMPILING:
        is_first = not _state.failed
        _state.failed = True
    if is_first:
        warnings.warn(
            f"numba failed, so lpsketch goes on with NumPy, which is slower: {cause!r:.400}. Mend "
            f"numba's installation or settings, or set {SWITCH}=numpy to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
