"""Lists of neighbours whose last place is in doubt. Each costs one more search, and never two."""

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.pairs import RADIUS_SLACK, Collector, Within
from lpsketch._core.rows import Rows
from lpsketch._core.search import Searching
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset

# Of a pair, while it is listed and sorted.
BYTES_PER_PAIR = 64


def settle(
    search: Searching, queries: Rows, in_doubt: Array, found: Collector, mask: Mask, runner: Runner
) -> None:
    """Put those lists right, from all rows that are no farther than their last."""

    def settle_block(span: slice) -> None:
        some = in_doubt[span]
        within, part = Within(RADIUS_SLACK * found.thresholds[some]), found.part(some)
        search(Subset(queries, some), within, mask, runner)
        pairs = within.pairs()
        firsts = pairs.queries.searchsorted(np.arange(len(some)))[:, None] + np.arange(found.count)
        part.hold(pairs.where(firsts.ravel()))
        found.put(some, part)

    if len(in_doubt):
        size = runner.rows_within(BYTES_PER_PAIR * mask.count, 2**30)
        runner.each(settle_block, spans(len(in_doubt), size))
