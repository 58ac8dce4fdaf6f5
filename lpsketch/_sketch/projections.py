"""The random matrices (sections 3.3 and 5.3), each with entries of mean 0 and variance 1/k.

A seed must give the same matrix in every release, so the order of the draws is fixed.
"""

import numpy as np
from scipy import sparse

from lpsketch._core import checks
from lpsketch._core.hashing import mix
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.arrays import Hash
from lpsketch._sketch import limits

PROJECTIONS = ("gaussian", "achlioptas", "sparse", "hashed")
# Entries in each column of a hashed matrix. The variance does not depend on it; more
# entries make the errors more nearly normal, and cost more.
HASHED_ENTRIES = 4
# Hashing is many times as fast. In narrower rows, its few entries a column would often collide.
WIDEST_GAUSSIAN = 1024


def check_projection(projection: str, density: float | str) -> None:
    checks.check_option("projection", projection, ("auto", *PROJECTIONS, "learned"))
    if not checks.is_auto(density):
        checks.check_share("density", density, one=True)


def resolve_projection(projection: str, width: int) -> str:
    if projection != "auto":
        return projection
    return "hashed" if width > WIDEST_GAUSSIAN else "gaussian"


def resolve_density(density: float | str, width: int) -> float:
    return width**-0.5 if density == "auto" else float(density)


def kurtosis(projection: str, density: float) -> float:
    """The kurtosis that the variance formulas need. A hashed matrix acts as one of signs."""
    return {"gaussian": 3.0, "achlioptas": 3.0, "sparse": 1 / density, "hashed": 1.0}[projection]


def draw_matrices(
    projection: str, count: int, k: int, width: int, density: float, rng: np.random.RandomState
) -> Matrix:
    """`count` independent k x width matrices, one above the other."""
    height = count * k
    needed = height * width * (16 * density if projection == "sparse" else 8)
    limits.check_bytes(
        f"A {projection!r} matrix of {height} x {width}",
        needed,
        limits.MOST_MATRIX_BYTES,
        'Use projection="hashed", which stores no matrix, or fewer components',
    )
    if projection == "sparse":
        return _very_sparse(height, width, density, rng) / np.sqrt(k * density)
    # Drawn transposed: a sparse product then reads each column's entries side by side.
    if projection == "gaussian":
        entries = rng.standard_normal((width, height))
    else:
        faces = rng.randint(0, 6, (width, height), dtype=np.uint8)
        entries = np.sqrt(3) * np.array([-1.0, 1, 0, 0, 0, 0])[faces]
    entries /= np.sqrt(k)
    return entries.T


def _very_sparse(height: int, width: int, density: float, rng: np.random.RandomState) -> Matrix:
    """Independent entries, each a random sign with probability `density`, else zero."""
    rows = []
    for _ in range(height):
        columns = np.empty(0, np.int64)
        count = rng.binomial(width, density)
        if 4 * count > width:
            columns = np.sort(rng.permutation(width)[:count])
        while len(columns) < count:
            drawn = rng.randint(0, width, count - len(columns), dtype=np.int64)
            columns = np.union1d(columns, drawn)
        rows.append(columns)
    indptr = np.cumsum([0, *map(len, rows)])
    signs = 2.0 * rng.randint(0, 2, indptr[-1], dtype=np.uint8) - 1
    return sparse.csr_array((signs, np.concatenate(rows), indptr), shape=(height, width))


def hashed_matrix(k: int, seed: int, number: int) -> Hash:
    """See docs/formats.md."""
    entries = min(HASHED_ENTRIES, k)
    edges = np.arange(entries + 1, dtype=np.int64) * k // entries
    streams = (seed << 32) + number * HASHED_ENTRIES + np.arange(entries, dtype=np.uint64)
    return Hash(mix(streams), edges, np.outer(np.sqrt(np.diff(edges) / k), [1, -1]))


def hashed_columns(hashed: Hash, columns: Array) -> sparse.csc_array:
    lengths, one = np.diff(hashed.edges).astype(np.uint64), np.uint64(1)
    bits = mix(mix(columns.astype(np.uint64))[:, None] ^ hashed.streams)
    places = ((bits >> one) % lengths + hashed.edges[:-1].astype(np.uint64)).astype(np.int32)
    weights = np.where(bits & one, hashed.values[:, 1], hashed.values[:, 0])
    indptr = np.arange(0, places.size + 1, len(hashed.streams), dtype=np.int32)
    shape = int(hashed.edges[-1]), len(columns)
    return sparse.csc_array((weights.ravel(), places.ravel(), indptr), shape=shape)
