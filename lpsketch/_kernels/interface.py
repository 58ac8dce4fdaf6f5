"""The inner loops as their callers see them, and the arrays that they take."""

from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._kernels.formulas import Formula, Ratio, SetRatio

NO_ROW = np.iinfo(np.int64).max
ROUGH_ERROR = 2e-3
CACHE_LINE = 64  # bytes
# The loops read rows of these types in place.
READABLE_DTYPES = frozenset(map(np.dtype, "?bBhHiIlLqQfd"))
# The dense rows that the compiled loops sketch together.
PANEL_ROWS = 16
# The rows of a tree that are screened together.
GROUP_ROWS = 16
# A code names one of 16 bins, so that a byte shuffle can look it up.
N_BINS = 16
# The rows whose codes are scored together.
BLOCK_ROWS = 64
# Table entries are added in 8 bits over this many columns, and such sums in 16. Both saturate.
COLUMNS_PER_GROUP = 8
HIGHEST_ENTRY, HIGHEST_SCORE = 2**8 - 1, 2**16 - 1
# 8-bit codes are scored in blocks of 32 rows, and a *quad* of 4 columns at a time.
BYTE_BLOCK_ROWS, QUAD = 32, 4
# A *lane* is the first halves, or the second halves, of the quads in a chunk of columns. No lane is
# longer than this, so that the product of two fits in 16 bits.
CHUNK_COLUMNS, LONGEST_LANE = 64, 181
# Two products of a query's codes with unsigned bytes must fit in 16 bits too.
LARGEST_ROW_CODE, LARGEST_QUERY_CODE = 127, 64
# The floats that go with a row's 8-bit codes. The *error* is the length of what the codes leave
# out, and the *head* is the row's first few coordinates.
SCALE, ERROR, HEAD, N_FLOATS = 0, 1, slice(2, 6), 6
# A box bounds this many coordinates.
BOX_WIDTH = 16
# A bitmap has a bit for so many rows, and so many bitmaps are added in one step.
BITMAP_ROWS, BITMAPS_PER_STEP = 512, 16
# A key is a number that rises with a score, and then a position in the codes in so many bits.
POSITION_BITS, NO_KEY = 31, np.iinfo(np.int64).max


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that start at a cache line, so that no vector straddles two."""
    n_bytes = prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % CACHE_LINE
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def is_readable(X: Array) -> bool:
    return X.dtype in READABLE_DTYPES and X.flags.c_contiguous


class KernelError(Exception):
    """numba could not provide a loop."""


class Heaps(NamedTuple):
    """Each query's best rows so far, as a max-heap: column 0 holds the worst of them."""

    distances: Array
    rows: Array


class Candidates(NamedTuple):
    """Pairs of a query and a row. The row has the number `rows[i]`, and is `stored[places[i]]`."""

    queries: Array
    rows: Array
    places: Array
    measures: Array | None = None  # if given, that row as `unit_rows` maps it, and then a zero


class Found(NamedTuple):
    queries: Array
    rows: Array
    distances: Array

    @classmethod
    def room_for(cls, n_pairs: int) -> Self:
        return cls(np.empty(n_pairs, np.int64), np.empty(n_pairs, np.int64), np.empty(n_pairs))

    def first(self, n_pairs: int) -> "Found":
        return Found(*(column[:n_pairs] for column in self))


class Codes(NamedTuple):
    """Rows as 4-bit codes, in the layout of `_exact/codes.py`."""

    packed: Array  # uint8 of shape (tiles, columns, blocks in a tile, 32)
    padding: Array  # uint16 of shape (blocks, 64): HIGHEST_SCORE where there is no row, else 0
    rows: Array  # shape (blocks, 64), with NO_ROW where there is none


class Tables(NamedTuple):
    """For each query, what each bin of each column adds to a row's score."""

    entries: Array  # uint8 of shape (queries, columns, 16), in the order of `columns`
    columns: Array  # int32 of shape (queries, columns)
    take_largest: bool = False  # a score is then the largest entry, not their sum


class Probes(NamedTuple):
    """So many blocks, counted through each query's clusters in turn."""

    clusters: Array  # shape (queries, clusters), nearest first
    first_blocks: Array  # of each cluster, and then the number of blocks. No cluster is empty.
    n_blocks: int


class Scanned(NamedTuple):
    """The pairs that a scan of codes found before it returned."""

    queries: Array
    rows: Array
    next_step: int
    n_terms: int  # the codes that it looked up or multiplied


class ByteCodes(NamedTuple):
    """Rows as 8-bit codes. Each cluster has whole blocks, and at least one."""

    values: Array  # int8 of shape (blocks, quads, 32, 4)
    floats: Array  # float32 of shape (blocks, N_FLOATS, 32)
    biases: Array  # float32 of shape (blocks, 32), with inf where no row is
    rows: Array  # int32 of shape (blocks, 32), with -1 where no row is
    first_blocks: Array  # of each cluster, and then the number of blocks
    most_blocks: int  # in any cluster


class ByteQueries(NamedTuple):
    """A row's score is its bias, plus each of its floats times the query's factor for it.

    The term of the scales is multiplied by the product of the values too.
    """

    values: Array  # int8 of shape (queries, columns)
    sums: Array  # int32: of all of a query's values, and then of each lane
    factors: Array  # float32 of shape (queries, N_FLOATS)


class Boxes(NamedTuple):
    """A query visits a cluster only if its squared distance to the box is within its reach."""

    corners: Array  # float32 of shape (clusters, 2, BOX_WIDTH): the lows and the highs
    points: Array  # float32 of shape (queries, BOX_WIDTH)
    reaches: Array


class Bins(NamedTuple):
    """Each of shape (columns, 16). An empty bin has a low above its high. NaN is its own range."""

    lows: Array
    highs: Array
    shares: Array  # of the rows, in float32


class Bitmaps(NamedTuple):
    """Sets in order of size. Bit i of word j stands for the row at 32 j + i of its block."""

    words: Array  # uint32 of shape (blocks, columns + 1, 16). The last column is all zeros.
    sizes: Array  # int32 of shape (blocks, 512)
    rows: Array  # shape (blocks, 512), with NO_ROW where there is none
    first_rows: Array  # the lowest row number in each block


class SetQueries(NamedTuple):
    columns: Array  # int32: each one's members, filled up to whole steps with the column of zeros
    sizes: Array
    first_blocks: Array  # the one that each visits first, or -1 to skip the query


class Tree(NamedTuple):
    """A complete k-d tree. Node 1 is the root, and node i has the children 2i and 2i + 1."""

    boxes: Array  # shape (nodes, 2, columns): the lowest and the highest values under a node
    first_rows: Array  # the lowest row number under each node, or NO_ROW if it is empty
    first_groups: Array  # of each leaf, and then the number of groups
    values: Array  # shape (groups, columns, 16)
    rows: Array  # shape (groups, 16), filled up with NO_ROW


class TreeLimits(NamedTuple):
    """What a search of the tree may find and spend."""

    allowed: Array  # for each row
    most_nodes: int  # a query may visit these, and one more for each row that it finds
    is_abandoned: Array  # is set for the queries that need more


class Blocks(NamedTuple):
    """The part of a sketch that one matrix gives: a block for each of some consecutive powers."""

    lowest: int  # power
    n_powers: int
    first_column: int  # of the sketch
    n_margins: int  # the sums of x^2, x^3, ... that end the sketch, or 0 to leave them out


class Hash(NamedTuple):
    """A hashed matrix. A column has an entry for each stream, between two consecutive edges."""

    streams: Array  # uint64
    edges: Array  # from 0 to k
    values: Array  # shape (streams, 2): the entry for an even hash, and for an odd one

    def with_entries(self, places: Array, weights: Array) -> sparse.csc_array:
        """Some of its columns, from what `hash_columns` returned for them."""
        indptr = np.arange(0, places.size + 1, len(self.streams), dtype=np.int32)
        shape = int(self.edges[-1]), len(places)
        return sparse.csc_array((weights.ravel(), places.ravel(), indptr), shape=shape)


class Kernels(Protocol):
    """The loops that exist in both NumPy and numba. Distances are reduced ones."""

    def refine(
        self,
        stored: Array,
        X: Array,
        pairs: Candidates,
        formula: Formula,
        heaps: Heaps,
        keep: bool,
        rough: bool,
    ) -> Array:
        """Each pair's distance in float64. It may be NaN if it is above the top of the heap.

        With `keep`, the pairs are pushed onto the heaps too. With `rough`, a distance may be off
        by ROUGH_ERROR of itself, which is several times as fast.
        """

    def push(self, heaps: Heaps, queries: Array, rows: Array, distances: Array) -> None:
        """Keep those pairs that beat the top of their heap. Ties go to the lower row."""

    def sort_heaps(self, heaps: Heaps) -> None:
        """Put each heap in order, nearest first."""

    def unit_rows(self, X: Array, places: Array, measures: Array, out: Array) -> None:
        """Write `(X[places] - first - mean) / length` to all but the last column of `out`.

        `measures` has a row of length, first and mean for each place, or of the length alone.
        """

    def direct_sums(self, X: Array, Y: Array, p: float, limits: Array) -> Array:
        """sum(|x - y|^p) for all pairs of float32 rows, or the largest difference at p = inf.

        The result may be lower: an approximate power will do, and a sum may stop once it has
        passed its query's limit.
        """

    def direct_ratios(self, X: Array, Y: Array, ratio: Ratio) -> Array:
        """The quotient for all pairs, in float64, from sums in the one float dtype of the rows.

        A pair whose sums overflow gets zero.
        """

    def lowest_scores(
        self, codes: ByteCodes, queries: ByteQueries, probes: Array, count: int
    ) -> Array:
        """The keys of each query's `count` best rows, in order, and NO_KEY where it has no more.

        `probes` has a row of int32 for each query: the distinct clusters to score.
        """

    def fold_rows(
        self, X: Array, limits: tuple[float, float], factors: Array, turns: Array, width: int
    ) -> Array:
        """The sum of the chunks of `width` columns of `X * factors`, in the dtype of `factors`.

        Values are first clipped to `limits`, and each chunk is rolled by its turn. `X` has a
        readable dtype. The result is in float64.
        """

    def hash_columns(self, columns: Array, hashed: Hash) -> tuple[Array, Array]:
        """The places and weights of these columns' entries, each of shape (columns, streams)."""

    def sketch_dense_rows(
        self, X: Array, origin: Array, matrix: Matrix, blocks: Blocks, S: Array
    ) -> None:
        """Add `(X - origin)**a @ matrix.T` to `S` for each power a of `blocks`, and the margins.

        `X` has a readable dtype, and any strides. The matrix is dense or CSR. NaN and overflow
        show in the last margin.
        """

    def sketch_sparse_rows(self, X: Sparse, matrix: Any, blocks: Blocks, S: Array) -> None:
        """The same for sparse rows in float64. The matrix is dense, CSC or a `Hash`."""

    def difference_grams(
        self, A: Array, first: Array, B: Array, second: Array, shape: tuple[int, int]
    ) -> Array:
        """The Gram matrix of each `A[first[i]] - B[second[i]]`, with its start cut to `shape`.

        `A` is in float64. The result has the shape (shape[0], shape[0], pairs).
        """


class CompiledKernels(Kernels, Protocol):
    """Also the loops of the exact indexes and of a radius's sort, for which NumPy is too slow."""

    has_fast_shuffle: bool
    byte_cost: float  # of multiplying two codes, in nanoseconds
    has_fast_products: bool  # whether `sketch_dense_rows` beats NumPy on a dense matrix

    def sort_pairs(self, pairs: Found, radii: Array) -> Found:
        """A copy of those within their query's radius: by query, then by distance, then by row."""

    def encode(self, X: Array, edges: Array, bins: Bins) -> Array:
        """Each float64 value's code: how many of its column's `edges` are below it.

        The bins are widened to hold the values.
        """

    def fill_tables(
        self,
        X: Array,
        bins: Bins,
        formula: Formula,
        thresholds: Array,
        levels: Array,
        tables: Tables,
    ) -> Array:
        """Write entries such that a row within its query's threshold scores at most its level.

        Where the largest entry is taken, only a row at least that far can score the level.
        Returns what each column adds for a typical row, as a share of the threshold's score.
        """

    def lowest_positions(self, codes: Codes, tables: Tables, probes: Probes, count: int) -> Array:
        """Where each query's `count` best rows among its probes are in the codes, best first.

        The tables must have their columns in the order of the codes.
        """

    def table_scan(
        self, codes: Codes, tables: Tables, limits: Array, last_rows: Array, first_tile: int
    ) -> Scanned:
        """The rows of some tiles that score under `limits`, or at them if before `last_rows`.

        A query whose limit is negative is skipped.
        """

    def byte_scan(
        self, codes: ByteCodes, queries: ByteQueries, limits: Array, boxes: Boxes, first_visit: int
    ) -> Scanned:
        """The rows that score at most `limits`, which are finite and in float32, in some visits.

        The visits are all pairs of a cluster and a query, cluster by cluster.
        """

    def bit_scan(
        self,
        bitmaps: Bitmaps,
        queries: SetQueries,
        ratio: SetRatio,
        allowed: Array,
        heaps: Heaps,
        is_listed: bool,
    ) -> Iterator[Found]:
        """Fill the heaps or, if `is_listed`, give the pairs within their tops, in several steps."""

    def tree_nearest(
        self, tree: Tree, X: Array, formula: Formula, limits: TreeLimits, heaps: Heaps
    ) -> int:
        """Fill the heaps, and return the number of nodes that were visited."""

    def tree_within(
        self, tree: Tree, X: Array, formula: Formula, limits: TreeLimits, heaps: Heaps
    ) -> Iterator[Found]:
        """The pairs within the tops of the heaps, a few queries at a time, in one buffer."""
