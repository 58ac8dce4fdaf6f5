"""The entries of a hashed matrix."""

from typing import Any

import numpy as np

from lpsketch._core.hashing import MIX_FACTORS, MIX_STEP
from lpsketch._kernels.compiled.jit import inlined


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
