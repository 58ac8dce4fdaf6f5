"""Loading numba for the jobs that repay it, and doing without it if it fails."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from lpsketch._core.checks import check_option
from lpsketch._kernels import fallback
from lpsketch._kernels.interface import CompiledKernels, KernelError, Kernels
from lpsketch._kernels.lock import COMPILING, sheltered

T = TypeVar("T")

SWITCH = "LPSKETCH_KERNELS"
CHOICES = ("auto", "numpy", "numba")


@dataclass
class _State:
    loaded: CompiledKernels | None = None
    failed: bool = False
    overrun: float = 0.0


_state = _State()


def compiled_kernels(*, is_large_job: bool = False) -> CompiledKernels | None:
    """numba's loops, if they are in use. A large job loads them, and then all jobs use them."""
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in CHOICES:
        check_option(SWITCH, choice, CHOICES)
    if choice == "numpy" or _state.failed:
        return None
    if _state.loaded is None and (is_large_job or choice == "numba"):
        outcome = sheltered(_import_compiled)
        if error := outcome.exception():  # numba has many ways to be set up unusably
            _give_up(error)
        else:
            _state.loaded = outcome.result()
    return _state.loaded


def add_overrun(cost: float) -> None:
    """Count work that no forecast saw and that numba would have spared, as for many tied rows."""
    _state.overrun += cost


def overrun() -> float:
    """The sum of that work in this process, whichever models did it."""
    return _state.overrun


def kernels() -> Kernels:
    return compiled_kernels() or fallback


def with_fallback(job: Callable[[], T]) -> T:
    """Run `job`, and again with NumPy alone if a loop fails to compile on the way."""
    try:
        return job()
    except KernelError as error:
        _give_up(error.__cause__ or error)
        return job()


def _import_compiled() -> CompiledKernels:
    from lpsketch._kernels import compiled

    return compiled


def _give_up(cause: BaseException) -> None:
    with COMPILING:
        is_first = not _state.failed
        _state.failed = True
    if is_first:
        warnings.warn(
            f"numba failed, so lpsketch goes on with NumPy, which is slower: {cause!r}. Mend "
            f"numba's installation or settings, or set {SWITCH}=numpy to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
