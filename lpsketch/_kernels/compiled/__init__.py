"""The `CompiledKernels` of `interface.py`, in numba. Only `loading` imports this.

jit.py        compiles each loop for the dtype and the kind of p that a job has
vectors.py    the vector type that the loops are written in; shuffle.py adds table look-ups
multiplying.py  products of bytes, for byte_scoring.py
powers.py     |x|^p for vectors; ratios.py has the terms of the other metrics
panels.py     sketches dense rows, with transposing.py and products.py; scattering.py, sparse ones
the others    one family of loops each
"""

from lpsketch._kernels.compiled.bits import bit_scan
from lpsketch._kernels.compiled.byte_scoring import byte_scan, lowest_scores
from lpsketch._kernels.compiled.direct import direct_sums
from lpsketch._kernels.compiled.folding import fold_rows
from lpsketch._kernels.compiled.grams import difference_grams
from lpsketch._kernels.compiled.hashing import hash_columns
from lpsketch._kernels.compiled.heaps import push, sort_heaps
from lpsketch._kernels.compiled.multiplying import byte_cost
from lpsketch._kernels.compiled.panels import sketch_dense_rows
from lpsketch._kernels.compiled.products import has_fast_products
from lpsketch._kernels.compiled.ratios import direct_ratios
from lpsketch._kernels.compiled.refining import refine
from lpsketch._kernels.compiled.scattering import sketch_sparse_rows
from lpsketch._kernels.compiled.scoring import lowest_positions, table_scan
from lpsketch._kernels.compiled.shuffle import has_fast_shuffle
from lpsketch._kernels.compiled.sorting import sort_pairs
from lpsketch._kernels.compiled.tables import encode, fill_tables
from lpsketch._kernels.compiled.tree import tree_nearest, tree_within
from lpsketch._kernels.compiled.units import unit_rows

__all__ = [
    "bit_scan",
    "byte_cost",
    "byte_scan",
    "difference_grams",
    "direct_ratios",
    "direct_sums",
    "encode",
    "fill_tables",
    "fold_rows",
    "has_fast_products",
    "has_fast_shuffle",
    "hash_columns",
    "lowest_positions",
    "lowest_scores",
    "push",
    "refine",
    "sketch_dense_rows",
    "sketch_sparse_rows",
    "sort_heaps",
    "sort_pairs",
    "table_scan",
    "tree_nearest",
    "tree_within",
    "unit_rows",
]
