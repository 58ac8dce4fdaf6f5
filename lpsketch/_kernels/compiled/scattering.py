"""Sketching sparse rows: each value adds its powers to the entries that its column touches."""

from typing import Any

import numpy as np

from lpsketch._core.hashing import MIX_FACTORS, MIX_STEP
from lpsketch._core.types import Array, Sparse
from lpsketch._kernels.arrays import Blocks, Hash
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, compressed, inlined, loop
from lpsketch._kernels.compiled.transposing import strided
from lpsketch._kernels.compiled.vectors import LANES


def sketch_sparse_rows(X: Sparse, matrix: Any, blocks: Blocks, S: Array) -> None:
    """As `sketch_dense_rows`, for float64. The matrix is dense, CSC or a `Hash`."""
    rows = np.asarray(X.indptr, np.int64), np.asarray(X.indices, np.int64), X.data
    if isinstance(matrix, Hash):
        _by_hash(*rows, *matrix, blocks, S)
    elif isinstance(matrix, np.ndarray):
        _by_dense_matrix(*rows, *strided(matrix), len(matrix), blocks, S)
    else:
        _by_sparse_matrix(*rows, *compressed(matrix), matrix.shape[0], blocks, S)


@inlined
def _mix(z: Any) -> Any:
    """As `_core.hashing.mix`."""
    z = np.uint64(z) + MIX_STEP
    z = (z ^ (z >> np.uint64(30))) * MIX_FACTORS[0]
    z = (z ^ (z >> np.uint64(27))) * MIX_FACTORS[1]
    return z ^ (z >> np.uint64(31))


@inlined
def _hashed_entry(mixed_column: Any, entry: int, hashed: Any) -> tuple[int, float]:
    """The place and the weight. `hashed` has a pointer to each array of a `Hash`."""
    streams, edges, values = hashed
    bits, one = _mix(mixed_column ^ streams[entry]), np.uint64(1)
    length = np.uint64(edges[entry + 1] - edges[entry])
    # A mask does for a power of two, and is many times as fast as a division.
    offset = (bits >> one) % length if length & (length - one) else (bits >> one) & (length - one)
    return edges[entry] + np.int64(offset), values[2 * entry + np.int64(bits & one)]


@inlined
def _start_row(row: int, indptr: Array, values: Array, blocks: Blocks, S: Array) -> Any:
    """Add the row's margins, and return where its projections go."""
    margins = v.pointer(S, (row + 1) * S.shape[1] - blocks.n_margins)
    for first in range(indptr[row], indptr[row + 1], LANES):
        x = power = v.load_before(v.pointer(values, 0), first, indptr[row + 1])
        for place in range(blocks.n_margins):
            power = power * x
            margins[place] += v.sum_of(power)
    return v.pointer(S, row * S.shape[1] + blocks.first_column)


@inlined
def _lowest_power(x: float, blocks: Blocks) -> float:
    power = x
    for _ in range(1, blocks.lowest):
        power *= x
    return power


@inlined
def _add_to_blocks(out: Any, k: int, term: float, x: float, blocks: Blocks) -> None:
    for block in range(blocks.n_powers):
        out[block * k] += term
        term *= x


@loop
def _by_hash(
    indptr: Array,
    columns: Array,
    values: Array,
    streams: Array,
    edges: Array,
    weights: Array,
    blocks: Blocks,
    S: Out,
) -> None:
    hashed, k = (v.pointer(streams, 0), v.pointer(edges, 0), v.pointer(weights, 0)), edges[-1]
    for row in range(len(S)):
        out = _start_row(row, indptr, values, blocks, S)
        for i in range(indptr[row], indptr[row + 1]):
            x, mixed = values[i], _mix(columns[i])
            lowest = _lowest_power(x, blocks)
            for entry in range(len(streams)):
                place, weight = _hashed_entry(mixed, entry, hashed)
                _add_to_blocks(v.advanced(out, place), k, weight * lowest, x, blocks)


@loop
def _by_sparse_matrix(
    indptr: Array,
    columns: Array,
    values: Array,
    starts: Array,
    places: Array,
    weights: Array,
    k: int,
    blocks: Blocks,
    S: Out,
) -> None:
    for row in range(len(S)):
        out = _start_row(row, indptr, values, blocks, S)
        for i in range(indptr[row], indptr[row + 1]):
            x = values[i]
            lowest = _lowest_power(x, blocks)
            for entry in range(starts[columns[i]], starts[columns[i] + 1]):
                term = weights[entry] * lowest
                _add_to_blocks(v.advanced(out, places[entry]), k, term, x, blocks)


@loop
def _by_dense_matrix(
    indptr: Array,
    columns: Array,
    values: Array,
    matrix: Array,
    strides: tuple[int, int],
    k: int,
    blocks: Blocks,
    S: Out,
) -> None:
    for row in range(len(S)):
        out = _start_row(row, indptr, values, blocks, S)
        for i in range(indptr[row], indptr[row + 1]):
            weights = v.pointer(matrix, columns[i] * strides[1])
            power = _lowest_power(values[i], blocks)
            for block in range(blocks.n_powers):
                for j in range(k):
                    out[block * k + j] += power * weights[j * strides[0]]
                power *= values[i]
