"""Lists of neighbours whose last place is in doubt. Each costs one more search, and never two."""

from collections.abc import Callable

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.pairs import Neighbours, Pairs

# Of a pair, while it is listed and sorted.
BYTES_PER_PAIR = 64


def settle(
    found: Neighbours,
    in_doubt: Array,
    queries: Rows,
    within: Callable[[Rows, Array, Mask, Runner], Pairs],
    mask: Mask,
    runner: Runner,
) -> None:
    """Put those lists right, in place, from all rows that are no farther than their last."""

    def settle_block(span: slice) -> None:
        some, count = in_doubt[span], found.rows.shape[1]
        pairs = within(Subset(queries, some), found.distances[some, -1], mask, runner)
        firsts = pairs.queries.searchsorted(np.arange(len(some)))[:, None] + np.arange(count)
        found.put(some, Neighbours(pairs.distances[firsts], pairs.rows[firsts]))

    if len(in_doubt):
        size = runner.rows_within(BYTES_PER_PAIR * mask.count, 2**30)
        runner.each(settle_block, spans(len(in_doubt), size))
