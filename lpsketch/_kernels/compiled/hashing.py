"""The entries of a hashed matrix."""

from typing import Any

import numpy as np

from lpsketch._core.hashing import MIX_FACTORS, MIX_STEP
from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.interface import Hash


def hash_columns(columns: Array, hashed: Hash) -> tuple[Array, Array]:
    shape = len(columns), len(hashed.streams)
    places, weights = np.empty(shape, np.int32), np.empty(shape)
    _hash_columns(columns, *hashed, places, weights)
    return places, weights


@inlined
def mix(z: Any) -> Any:
    """As `_core.hashing.mix`."""
    z = np.uint64(z) + MIX_STEP
    z = (z ^ (z >> np.uint64(30))) * MIX_FACTORS[0]
    z = (z ^ (z >> np.uint64(27))) * MIX_FACTORS[1]
    return z ^ (z >> np.uint64(31))


@inlined
def hashed_entry(mixed_column: Any, entry: int, hashed: Any) -> tuple[int, float]:
    """The place and the weight. `hashed` has a pointer to each array of a `Hash`."""
    streams, edges, values = hashed
    bits, one = mix(mixed_column ^ streams[entry]), np.uint64(1)
    length = np.uint64(edges[entry + 1] - edges[entry])
    # A mask does for a power of two, and is many times as fast as a division.
    offset = (bits >> one) % length if length & (length - one) else (bits >> one) & (length - one)
    return edges[entry] + np.int64(offset), values[2 * entry + np.int64(bits & one)]


@loop
def _hash_columns(
    columns: Array, streams: Array, edges: Array, values: Array, places: Out, weights: Out
) -> None:
    hashed = v.pointer(streams, 0), v.pointer(edges, 0), v.pointer(values, 0)
    for i in range(len(columns)):
        mixed = mix(columns[i])
        for entry in range(len(streams)):
            places[i, entry], weights[i, entry] = hashed_entry(mixed, entry, hashed)
