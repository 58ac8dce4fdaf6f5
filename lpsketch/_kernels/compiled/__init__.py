"""The loops of `plain`, in numba. Only `loading` imports this."""

import numba

if numba.config.DISABLE_JIT or numba.config.OPT == 0:
    raise ImportError("numba is set not to optimise, which is slower than NumPy")

from lpsketch._kernels.compiled import distances, selection
from lpsketch._kernels.compiled.distances import gap_sums, pair_sums
from lpsketch._kernels.compiled.selection import lowest, merge, places

__all__ = ["gap_sums", "lowest", "merge", "pair_sums", "places"]


def clear_cache() -> None:
    """Make numba write its cache anew."""
    for loop in (*distances.CACHED, *selection.CACHED):
        loop.recompile()
