"""Deciding when to use the optional numba kernels."""

import os
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from lpsketch._core.checks import check_option, import_extra
from lpsketch._core.rows import Rows

SWITCH = "LPSKETCH_KERNELS"
MODULE = "lpsketch._kernels.compiled"
# Loading numba takes about as long as NumPy needs to re-rank this many values.
VALUES_WORTH_LOADING = 3e8

_loaded: ModuleType | None = None
_tried = False


def expect(n_pairs: float, rows: Rows) -> None:
    """Load the kernels if re-ranking this many pairs repays it. They take dense rows only."""
    kernels(0 if rows.is_sparse else n_pairs * rows.width)


def kernels(values: float = 0) -> ModuleType | None:
    """The kernels, if they are loaded or re-ranking this many `values` repays loading them."""
    global _loaded, _tried
    choice = os.environ.get(SWITCH) or "auto"
    check_option(SWITCH, choice, ("auto", "numpy", "numba"))
    if choice == "numba" and not _loaded:
        import_extra("numba", "fast")
        _loaded = import_module(MODULE)
    elif choice == "auto" and values >= VALUES_WORTH_LOADING and not (_loaded or _tried):
        _tried = True
        # numba raises RuntimeError where it has no folder to cache in.
        with suppress(ImportError, RuntimeError):
            _loaded = import_module(MODULE)
    return None if choice == "numpy" else _loaded
