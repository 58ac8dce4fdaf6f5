"""The arrays that the inner loops take, and the constants of their layouts."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.state import storable
from lpsketch._core.types import Array

ROUGH_ERROR = 2e-3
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


class KernelError(Exception):
    """numba could not provide a loop."""


@storable
class Codes(NamedTuple):
    """Rows as 4-bit codes, in the layout of `_exact/table/codes.py`."""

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


@storable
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


@storable
class Bins(NamedTuple):
    """Each of shape (columns, 16). An empty bin has a low above its high. NaN is its own range."""

    lows: Array
    highs: Array
    shares: Array  # of the rows, in float32


@storable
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


@storable
class Tree(NamedTuple):
    """A complete k-d tree. Node 1 is the root, and node i has the children 2i and 2i + 1."""

    boxes: Array  # shape (nodes, 2, columns): the lowest and the highest values under a node
    first_rows: Array  # the lowest row number under each node, or NO_ROW if it is empty
    first_groups: Array  # of each leaf, and then the number of groups
    values: Array  # shape (groups, columns, 16)
    rows: Array  # shape (groups, 16), filled up with NO_ROW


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
