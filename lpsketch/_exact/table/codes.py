"""Rows as 4-bit codes: cutting each column into 16 bins, and packing the codes into blocks."""

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import NO_ROW
from lpsketch._core.rows import aligned_zeros
from lpsketch._core.scaling import medians
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import BLOCK_ROWS, COLUMNS_PER_GROUP, HIGHEST_SCORE, N_BINS, Codes

# Bins are cut between this many quantiles of a sample. More made no bound tighter.
N_QUANTILES = 192


def bin_edges(sample: Array, evenness: float = 0.0, n_bins: int = N_BINS) -> Array:
    """Shape (columns, 16). A value's code is the number of its column's edges that are below it.

    A bound loses about a bin's width for each value in it. So each cut goes where it most
    reduces the sum of count times width. A common value, a sentinel, and each value of a column
    that has at most 16 then get a bin of their own. `evenness` adds that many times a bin's share
    of the rows to its share of the range, which makes the bins more nearly equal in count.
    """
    chosen = np.linspace(0, len(sample) - 1, min(N_QUANTILES, len(sample))).round().astype(int)
    values = np.sort(np.ascontiguousarray(sample.T, np.float64))[:, chosen]
    edges = np.repeat(values[:, -1:], N_BINS, axis=1)
    edges[:, -1] = np.inf
    if len(chosen) < 2:
        return edges
    # A cut at place i falls between `left[i]` and `right[i]`. These describe the bin that it cuts.
    scale = values / (8 * len(chosen))  # so that no gain overflows
    scale += (scale[:, -1:] - scale[:, :1]) * np.linspace(0, evenness, len(chosen))
    left, right, places = scale[:, :-1], scale[:, 1:], np.arange(len(chosen) - 1.0)
    n_left, n_right = np.tile(places + 1, (len(left), 1)), np.tile(places[::-1] + 1, (len(left), 1))
    above, below = scale[:, -1:] - left, right - scale[:, :1]
    is_open, columns = values[:, :-1] < values[:, 1:], np.arange(len(values))
    for edge in range(n_bins - 1):
        gains = np.where(is_open, n_left * above + n_right * below, -1.0)
        cut = gains.argmax(axis=1)
        is_cut = is_open[columns, cut]
        lower, upper = values[columns, cut], values[columns, cut + 1]
        middles = np.clip(lower / 2 + upper / 2, lower, np.nextafter(upper, lower))
        edges[is_cut, edge] = middles[is_cut]
        is_open[columns, cut] = False
        offsets = places - cut[:, None]
        is_before = (offsets < 0) & (n_right > -offsets)
        is_after = (offsets > 0) & (n_left > offsets)
        np.copyto(n_right, -offsets, where=is_before)
        np.copyto(above, left[columns, cut, None] - left, where=is_before)
        np.copyto(n_left, offsets, where=is_after)
        np.copyto(below, right - right[columns, cut, None], where=is_after)
    return np.sort(edges)


def edges_beside_nan(sample: Array, evenness: float) -> Array:
    """As `bin_edges`, but the last bin is for NaN alone, which must be coded as infinity."""
    sample = sample.astype(np.float64)
    edges = bin_edges(np.where(np.isnan(sample), medians(sample), sample), evenness, N_BINS - 1)
    edges[:, -2] = np.finfo(np.float64).max
    return edges


def padded_width(width: int) -> int:
    return -(-width // COLUMNS_PER_GROUP) * COLUMNS_PER_GROUP


def empty_codes(rows: Array, width: int, tile_blocks: int) -> Codes:
    """Room for the codes of `rows`, in that order. NO_ROW leaves a position empty.

    A tile keeps each column's codes for all its blocks together.
    """
    missing = -len(rows) % (tile_blocks * BLOCK_ROWS)
    rows = np.append(rows, np.full(missing, NO_ROW, np.int64)).reshape(-1, BLOCK_ROWS)
    shape = len(rows) // tile_blocks, padded_width(width), tile_blocks, BLOCK_ROWS // 2
    return codes_of(aligned_zeros(shape, np.uint8), rows)


def codes_of(packed: Array, rows: Array) -> Codes:
    return Codes(packed, np.where(rows == NO_ROW, np.uint16(HIGHEST_SCORE), np.uint16(0)), rows)


def masked(codes: Codes, mask: Mask) -> Codes:
    """The codes with an empty position for each row that is not allowed."""
    is_allowed = mask.allowed.take(codes.rows, mode="clip")
    return codes_of(codes.packed, np.where(is_allowed, codes.rows, NO_ROW))


def pack(codes: Array) -> Array:
    """From a code for each value of whole blocks to the shape (blocks, columns, 32).

    A block's rows come in four quarters: the low halves of the even bytes, those of the odd
    bytes, and then the high halves likewise. The kernel's sums then come out in row order.
    """
    quarters = codes.reshape(-1, 2, 2, BLOCK_ROWS // 4, codes.shape[1])
    both = quarters[:, 0] | (quarters[:, 1] << 4)
    return both.transpose(0, 3, 2, 1).reshape(len(both), codes.shape[1], BLOCK_ROWS // 2)
