"""The table scan: lower bounds from 4-bit codes, at a cost that does not depend on p.

For a query, a table holds the least that each bin of each column can add to a row's sum of
terms. The entries are rounded down, so a row's score is never above its true sum.

Entries are bytes, so each table has a scale: a query's *level* is the score that stands for its
threshold. A high level loses less to rounding, but makes more entries saturate. It is set from
`typical`: what each column adds for an average row, as a share of the threshold's sum.
"""

from collections.abc import Iterator
from math import ceil
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import NO_ROW, Collector, Nearest, Pairs, Within
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.state import record
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.pruner import Budget, ExactIndex
from lpsketch._exact.refine import Refiner
from lpsketch._exact.table.codes import masked
from lpsketch._exact.table.index import TILE_BLOCKS, TableIndex, ranked
from lpsketch._kernels.arrays import (
    BLOCK_ROWS,
    COLUMNS_PER_GROUP,
    HIGHEST_ENTRY,
    HIGHEST_SCORE,
    N_BINS,
    ROUGH_ERROR,
    Codes,
    Probes,
    Tables,
)
from lpsketch._kernels.formulas import LOWEST_ROOTED_P, Powers, Ratio, no_size
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

# The index may take this many bytes for each value and for each row.
BYTES_PER_VALUE, BYTES_PER_ROW = 0.6, 16
# Building costs this much for each value and for each row, in the unit of `costs`.
BUILDING_VALUE, BUILDING_ROW, BUILDING_COLUMN = 9, 1200, 7e4
# A tile of codes is fetched once for this many queries.
QUERIES_PER_BLOCK = 512
# The first neighbours come from the nearest blocks: this many times the root of their number.
SEED_BLOCKS_PER_ROOT, SEEDS_PER_NEIGHBOUR = 0.3, 2
# Ties matter only if they are a good share of the rows, so a small sample shows them.
SAMPLED_FOR_TIES = 16
# Small entries lose much to rounding, and large ones saturate. It was best, on images, embeddings
# and tables alike, if a typical row's entries are about this large in the columns that count most.
TYPICAL_ENTRY, LEADING_SHARE = 24, 1 / 8
# Before those are known, the threshold's score is this much for each column.
FIRST_LEVEL_PER_COLUMN = 2
LOWEST_LEVEL = 200
# Four rows of a query's nearest block give its first table a scale.
NEARBY_POSITIONS = slice(0, BLOCK_ROWS, 21)
# Refining this many rows for each column costs a few times what filling a table does.
REFINED_PER_REFILL = 1.5


@record
class TableScan(ExactIndex):
    index: TableIndex

    @staticmethod
    def building_cost(rows: Rows, metric: Metric, runner: Runner) -> float | None:
        has_no_root = isinstance(metric.formula, Powers) and metric.formula.p < LOWEST_ROOTED_P
        if rows.is_sparse or has_no_root or not loops.has_fast_shuffle:
            return None
        if TableIndex.bytes_needed(rows) > len(rows) * (
            BYTES_PER_VALUE * rows.width + BYTES_PER_ROW
        ):
            return None
        building = len(rows) * (BUILDING_VALUE * rows.width + BUILDING_ROW)
        return building + BUILDING_COLUMN * rows.width

    @classmethod
    def build(cls, rows: Rows, metric: Metric, to_beat: float, runner: Runner) -> Self:
        return cls(rows, metric, TableIndex.of(rows, metric, runner))

    def prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        query_bytes = 64 * self.stored.width + 40 * TILE_BLOCKS * BLOCK_ROWS + 400 * count
        return min(QUERIES_PER_BLOCK, runner.rows_within(query_bytes, 2**26))

    def candidates(
        self, X: Matrix, found: Collector, mask: Mask, budget: Budget
    ) -> Iterator[Pairs]:
        codes = self.index.codes if mask.is_full else self._masked_codes(mask)
        refiner, formula = Refiner(self.stored, self.metric, X), self.metric.formula
        queries = as_dense(refiner.X)

        # A first table finds near rows, which give a threshold, and shows the columns that count.
        if isinstance(found, Nearest):
            typical = self._seed(queries, codes, mask.share, refiner, found)
            budget.is_exceeded |= found.thresholds == np.inf  # nothing could be excluded
        else:
            typical = self._first_tables(queries, found.thresholds)[1]
        # The second table has the columns in falling order of what they add, for an early exit.
        tables = self._empty_tables(ranked(-typical))
        levels = self._levels(typical, tables.columns)

        # A query that prunes badly also looks up nearly every code, but it may be spared many ties.
        looking_up = costs.LOOK_UP * len(self.stored) * self.stored.width
        budget.reserved = looking_up - self._cost_of_ties(refiner, found, mask)
        budget.scoring = len(queries) * (costs.TABLE_QUERY + costs.TABLE_COLUMN * self.stored.width)
        # The table of a ratio holds only for the threshold that it was filled for. At p = inf too,
        # it tells ties only there.
        is_fixed = isinstance(formula, Ratio) and formula.size is not no_size
        tile, n_refined, last_rows = 0, 0, np.full(len(queries), NO_ROW)
        while tile < len(codes.packed):
            is_stale = n_refined > REFINED_PER_REFILL * queries.size
            if not tile or (is_stale and (is_fixed or tables.take_largest)):
                thresholds, limits, n_refined = found.thresholds.copy(), levels.astype(np.int64), 0
                loops.fill_tables(queries, self.index.bins, formula, thresholds, levels, tables)
            elif is_fixed:
                limits = levels.astype(np.int64)
            else:
                limits = self._limits(levels, thresholds, found.thresholds)
            limits[budget.is_exceeded] = -1
            if tables.take_largest:  # a row that can at best tie must be an earlier one
                last_rows = np.where(found.thresholds == thresholds, found.heaps.rows[:, 0], NO_ROW)
            pairs, tile, n_look_ups = loops.table_scan(codes, tables, limits, last_rows, tile)
            budget.progress, n_refined = tile / len(codes.packed), n_refined + len(pairs.rows)
            budget.scoring += costs.LOOK_UP * n_look_ups
            yield pairs

    @cached_property
    def _exponent(self) -> float:
        """The sum of the terms grows as this power of the reduced distance."""
        formula = self.metric.formula
        if isinstance(formula, Powers):
            return 1 if formula.takes_largest else formula.p
        return 2 if formula.root_factor else 1

    @cached_per_mask
    def _masked_codes(self, mask: Mask) -> Codes:
        return masked(self.index.codes, mask)

    def _cost_of_ties(self, refiner: Refiner, found: Collector, mask: Mask) -> Array | float:
        """What the scan would spend on rows that tie with each threshold. At p = inf, most may."""
        if not (self.metric.formula.takes_largest and isinstance(found, Nearest)):
            return 0.0
        n_queries = len(found.thresholds)
        rows = mask.places[:: mask.count // SAMPLED_FOR_TIES + 1]
        pairs = Pairs(np.arange(n_queries).repeat(len(rows)), np.tile(rows, n_queries))
        distances = refiner.offer(pairs, Within(found.thresholds)).reshape(n_queries, -1)
        shares = np.mean(distances == found.thresholds[:, None], axis=1)
        return shares * mask.count * costs.refining(self.stored, self.metric)

    def _seed(
        self, queries: Array, codes: Codes, share: float, refiner: Refiner, found: Nearest
    ) -> Array:
        """Set the thresholds from the best allowed rows of each query's nearest clusters.

        Returns `typical`. The rows themselves are dropped, as the scan will meet them again.
        """
        index, n_queries = self.index, len(queries)
        n_blocks, depth = int(index.first_blocks[-1]), found.count / share
        wanted = SEED_BLOCKS_PER_ROOT * (n_blocks * max(depth / 10, 1)) ** 0.5
        n_probes = min(ceil(wanted + depth / 16), n_blocks)
        probes = Probes(index.nearest_clusters(refiner.X), index.first_blocks, n_probes)
        # The distance to any row nearby will do as this table's unit.
        nearest_blocks = index.first_blocks[probes.clusters[:, 0]]
        nearby = np.minimum(
            index.codes.rows[nearest_blocks, NEARBY_POSITIONS], len(self.stored) - 1
        )
        pairs = Pairs(np.arange(n_queries).repeat(nearby.shape[1]), nearby.ravel())
        units = np.sort(refiner.distances(pairs, rough=True).reshape(nearby.shape))[:, 1]
        tables, typical = self._first_tables(queries, units)

        n_seeds = min(SEEDS_PER_NEIGHBOUR * found.count, n_probes * BLOCK_ROWS)
        seeds = codes.rows.take(loops.lowest_positions(codes, tables, probes, n_seeds))
        is_row = seeds != NO_ROW
        refiner.offer(
            Pairs(is_row.nonzero()[0], seeds[is_row]), found, rough=not tables.take_largest
        )
        found.restart(found.thresholds * (1 if tables.take_largest else 1 + ROUGH_ERROR))
        # `typical` is a share of the sum at the units. Make it one of the sum at the thresholds.
        with np.errstate(all="ignore"):
            growth = (units / found.thresholds) ** self._exponent
        return typical * np.fmin(growth, 1e6).astype(np.float32)[:, None]

    def _first_tables(self, queries: Array, units: Array) -> tuple[Tables, Array]:
        width = self.index.codes.packed.shape[1]
        tables = self._empty_tables(np.arange(width, dtype=np.int32)[None].repeat(len(queries), 0))
        level = min(max(FIRST_LEVEL_PER_COLUMN * width, LOWEST_LEVEL), HIGHEST_SCORE / 4)
        levels = np.full(len(queries), LOWEST_LEVEL if tables.take_largest else level, float)
        bins = self.index.bins
        return tables, loops.fill_tables(queries, bins, self.metric.formula, units, levels, tables)

    def _empty_tables(self, columns: Array) -> Tables:
        entries = np.zeros((*columns.shape, N_BINS), np.uint8)
        return Tables(entries, columns, self.metric.formula.takes_largest)

    def _levels(self, typical: Array, columns: Array) -> Array:
        """The score that stands for each query's threshold."""
        if self.metric.formula.takes_largest:
            return np.full(len(typical), HIGHEST_ENTRY - 1.0)
        n_leading = max(int(LEADING_SHARE * typical.shape[1]), COLUMNS_PER_GROUP)
        leading = typical[np.arange(len(typical))[:, None], columns[:, :n_leading]].astype(float)
        levels = TYPICAL_ENTRY / (np.add.reduce(leading, axis=1) / n_leading + 1e-9)
        return np.minimum(np.maximum(levels, LOWEST_LEVEL), HIGHEST_SCORE - 1)

    def _limits(self, levels: Array, first: Array, current: Array) -> Array:
        """The highest score that a row within the current threshold can have."""
        with np.errstate(all="ignore"):
            shares = np.fmin(current / first, 1) ** self._exponent
        return (levels * shares).astype(np.int64)
