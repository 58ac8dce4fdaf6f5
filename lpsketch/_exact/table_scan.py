"""The table scan: lower bounds from 4-bit codes, at a cost that does not depend on p.

For a query, a table holds the least that each bin of each column can add to a row's sum of
terms. The entries are rounded down, so a row's score is never above its true sum.

Entries are bytes, so each table has a scale: a query's *level* is the score that stands for its
threshold. A high level loses less to rounding, but makes more entries saturate. It is set from
`typical`: what each column adds for an average row, as a share of the threshold's sum.
"""

from math import ceil
from typing import Self

import numpy as np

from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.clustering import ranked
from lpsketch._exact.codes import masked
from lpsketch._exact.indexed import IndexedSearch, loops
from lpsketch._exact.pairs import Collector, Nearest
from lpsketch._exact.refine import Refiner
from lpsketch._exact.scan import Scan
from lpsketch._exact.table_index import TILE_BLOCKS, TableIndex
from lpsketch._kernels.interface import (
    BLOCK_ROWS,
    COLUMNS_PER_GROUP,
    HIGHEST_ENTRY,
    HIGHEST_SCORE,
    N_BINS,
    NO_ROW,
    ROUGH_ERROR,
    Codes,
    Probes,
    Tables,
)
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


class TableScan(IndexedSearch):
    name, masking_exponent, luck = "table", 0.1, 0.5
    index: TableIndex

    @staticmethod
    def forecast(rows: Rows, metric: Metric, runner: Runner) -> tuple[float, float]:
        if rows.is_sparse or not metric.suits_tables or not loops().has_fast_shuffle:
            return np.inf, np.inf
        allowed = len(rows) * (BYTES_PER_VALUE * rows.width + BYTES_PER_ROW)
        if TableIndex.bytes_needed(rows) > allowed:
            return np.inf, np.inf
        building = len(rows) * (BUILDING_VALUE * rows.width + BUILDING_ROW)
        return building + BUILDING_COLUMN * rows.width, costs.usual_table_scan(rows, metric)

    @classmethod
    def build(cls, scan: Scan, runner: Runner, to_beat: float = np.inf) -> Self:
        search = cls(scan)
        search.index = TableIndex.of(scan.stored, scan.metric, loops(), runner)
        return search

    def state(self) -> State:
        return self.index.state()

    @classmethod
    def from_state(cls, state: State, scan: Scan) -> Self:
        search = cls(scan)
        search.index = TableIndex.from_state(state, scan.metric)
        return search

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        query_bytes = 64 * self.stored.width + 40 * TILE_BLOCKS * BLOCK_ROWS + 400 * count
        return min(QUERIES_PER_BLOCK, runner.rows_within(query_bytes, 2**26))

    def prune(self, X: Matrix, found: Collector, mask: Mask, runner: Runner) -> float:
        kernels, index, refiner = loops(), self.index, Refiner(self.stored, self.metric, X)
        codes = mask.derived(self, lambda: masked(index.codes, mask))
        queries, metric = as_dense(refiner.X), self.metric
        # A first table finds near rows, which give a threshold, and shows the columns that count.
        if isinstance(found, Nearest):
            typical = self._seed(queries, codes, mask.share, refiner, found)
            found.is_abandoned |= found.thresholds == np.inf  # nothing could be excluded
        else:
            typical = self._first_tables(queries, found.thresholds)[1]
        # The second table has the columns in falling order of what they add, for an early exit.
        tables = self._empty_tables(ranked(-typical))
        levels = self._levels(typical, tables.columns)

        # A query that prunes badly also looks up nearly every code, but it may be spared many ties.
        looking_up = costs.LOOK_UP * len(self.stored) * self.stored.width
        overhead = looking_up - self._cost_of_ties(refiner, found, mask)
        n_wasted, last_rows = np.zeros(len(queries), np.int64), np.full(len(queries), NO_ROW)
        tile = n_look_ups = n_refined = refill_at = 0
        is_refilled = metric.has_fixed_tables or metric.takes_largest
        while True:
            runner.check_interrupt()
            # At p = inf too, a table tells ties only at the threshold that it was filled for.
            if not tile or (is_refilled and n_refined > refill_at):
                thresholds, limits = found.thresholds.copy(), levels.astype(np.int64)
                kernels.fill_tables(queries, index.bins, metric.formula, thresholds, levels, tables)
                refill_at = n_refined + int(REFINED_PER_REFILL * queries.size)
            elif metric.has_fixed_tables:
                limits = levels.astype(np.int64)
            else:
                limits = self._limits(levels, thresholds, found.thresholds)
            # Score and select. At p = inf, a row that can at best tie must also be an earlier one.
            limits[found.is_abandoned] = -1
            if tables.take_largest:
                last_rows = np.where(found.thresholds == thresholds, found.heaps.rows[:, 0], NO_ROW)
            scanned = kernels.table_scan(codes, tables, limits, last_rows, tile)
            # Refine. That is wasted on a row which at best ties with the threshold.
            to_beat = found.thresholds[scanned.queries]
            distances = refiner.offer(scanned.queries, scanned.rows, found)
            tile = scanned.next_step
            n_look_ups, n_refined = n_look_ups + scanned.n_terms, n_refined + len(scanned.rows)
            if tile == len(codes.packed):
                break
            n_wasted += np.bincount(scanned.queries[~(distances < to_beat)], minlength=len(queries))
            found.is_abandoned |= self.overruns(n_wasted, tile / len(codes.packed), overhead, mask)
        return costs.table_scan(
            self.stored, metric, n_look_ups / len(queries), n_refined / len(queries)
        )

    def _cost_of_ties(self, refiner: Refiner, found: Collector, mask: Mask) -> Array | float:
        """What the scan would spend on rows that tie with each threshold. At p = inf, most may."""
        if not (self.metric.takes_largest and isinstance(found, Nearest)):
            return 0.0
        n_queries = len(found.thresholds)
        rows = mask.places[:: mask.count // SAMPLED_FOR_TIES + 1]
        pairs = np.arange(n_queries).repeat(len(rows)), np.tile(rows, n_queries)
        distances = refiner.distances(*pairs, found).reshape(n_queries, -1)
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
        distances = refiner.distances(
            np.arange(n_queries).repeat(nearby.shape[1]), nearby.ravel(), found, rough=True
        )
        units = np.sort(distances.reshape(nearby.shape))[:, 1]
        tables, typical = self._first_tables(queries, units)

        n_seeds = min(SEEDS_PER_NEIGHBOUR * found.count, n_probes * BLOCK_ROWS)
        seeds = codes.rows.take(loops().lowest_positions(codes, tables, probes, n_seeds))
        is_row = seeds != NO_ROW
        refiner.offer(is_row.nonzero()[0], seeds[is_row], found, rough=not tables.take_largest)
        found.restart(found.thresholds * (1 if tables.take_largest else 1 + ROUGH_ERROR))
        # `typical` is a share of the sum at the units. Make it one of the sum at the thresholds.
        with np.errstate(all="ignore"):
            growth = self.metric.growth_of_sum(units / found.thresholds)
        return typical * np.fmin(growth, 1e6).astype(np.float32)[:, None]

    def _first_tables(self, queries: Array, units: Array) -> tuple[Tables, Array]:
        width = self.index.codes.packed.shape[1]
        tables = self._empty_tables(np.arange(width, dtype=np.int32)[None].repeat(len(queries), 0))
        level = min(max(FIRST_LEVEL_PER_COLUMN * width, LOWEST_LEVEL), HIGHEST_SCORE / 4)
        levels = np.full(len(queries), LOWEST_LEVEL if tables.take_largest else level, float)
        bins = self.index.bins
        return tables, loops().fill_tables(
            queries, bins, self.metric.formula, units, levels, tables
        )

    def _empty_tables(self, columns: Array) -> Tables:
        entries = np.zeros((*columns.shape, N_BINS), np.uint8)
        return Tables(entries, columns, self.metric.takes_largest)

    def _levels(self, typical: Array, columns: Array) -> Array:
        """The score that stands for each query's threshold."""
        if self.metric.takes_largest:
            return np.full(len(typical), HIGHEST_ENTRY - 1.0)
        n_leading = max(int(LEADING_SHARE * typical.shape[1]), COLUMNS_PER_GROUP)
        leading = typical[np.arange(len(typical))[:, None], columns[:, :n_leading]].astype(float)
        levels = TYPICAL_ENTRY / (np.add.reduce(leading, axis=1) / n_leading + 1e-9)
        return np.minimum(np.maximum(levels, LOWEST_LEVEL), HIGHEST_SCORE - 1)

    def _limits(self, levels: Array, first: Array, current: Array) -> Array:
        """The highest score that a row within the current threshold can have."""
        with np.errstate(all="ignore"):
            shares = self.metric.growth_of_sum(np.fmin(current / first, 1))
        return (levels * shares).astype(np.int64)
