"""The inner loops, in numba. Callers reach them as `loading.loops`.

jit.py        compiles each loop for the dtype and the kind of p that a job has
vectors.py    the vector type that the loops are written in; shuffle.py adds table look-ups
multiplying.py  products of bytes, for byte_scoring.py
powers.py     |x|^p for vectors; ratios.py has the terms of the other metrics
panels.py     sketches dense rows, with transposing.py; scattering.py, sparse ones
the others    one family of loops each
"""

# ruff: noqa: F401
from lpsketch._kernels.compiled.bits import bit_scan
from lpsketch._kernels.compiled.byte_scoring import byte_scan, lowest_scores
from lpsketch._kernels.compiled.direct import direct_sums
from lpsketch._kernels.compiled.folding import fold_rows
from lpsketch._kernels.compiled.grams import difference_grams
from lpsketch._kernels.compiled.heaps import push, sort_heaps
from lpsketch._kernels.compiled.multiplying import byte_cost
from lpsketch._kernels.compiled.panels import sketch_dense_rows
from lpsketch._kernels.compiled.ratios import direct_ratios
from lpsketch._kernels.compiled.refining import refine
from lpsketch._kernels.compiled.scattering import sketch_sparse_rows
from lpsketch._kernels.compiled.scoring import lowest_positions, table_scan
from lpsketch._kernels.compiled.shuffle import has_fast_shuffle
from lpsketch._kernels.compiled.tables import encode, fill_tables
from lpsketch._kernels.compiled.tree import search_tree
from lpsketch._kernels.compiled.units import unit_rows
from lpsketch._kernels.compiled.vectors import has_long_registers

# All that the choice of an index may depend on.
processor = has_fast_shuffle, byte_cost
