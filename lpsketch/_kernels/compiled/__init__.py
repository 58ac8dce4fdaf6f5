"""The loops of `plain`, in numba. Only `loading` imports this."""

import numba

if numba.config.DISABLE_JIT or numba.config.OPT == 0:
    raise ImportError("numba is set not to optimise, which is slower than NumPy")

from lpsketch._kernels.compiled import distances, gaps, selection
from lpsketch._kernels.compiled.distances import pair_sums, rough_sums
from lpsketch._kernels.compiled.gaps import gap_sums
from lpsketch._kernels.compiled.selection import lowest, merge, places

__all__ = ["gap_sums", "lowest", "merge", "pair_sums", "places", "rough_sums"]


def clear_cache() -> None:
    """Make numba write its cache anew."""
    for loop in (*distances.CACHED, *gaps.CACHED, *selection.CACHED):
        loop.recompile()
