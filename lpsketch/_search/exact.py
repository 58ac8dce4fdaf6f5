"""Exact search over rows, by whichever scan its plan gives for the kernels in use."""

import numpy as np

from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, is_mapped
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.bounds import bound_for
from lpsketch._encoders.encoded import Bound
from lpsketch._kernels import loading, plain
from lpsketch._search.bounded_scan import BoundedScan, Measure
from lpsketch._search.pairs import Nearest, Neighbours, Pairs
from lpsketch._search.plans import ExactPlan
from lpsketch._search.tree import TreeSearch
from lpsketch._search.verify import Measurer

# Encoded dense rows are kept if they take under this share of the rows in float32, or a block.
KEPT_SHARE, KEPT_BYTES = 0.25, 6 * BLOCK_BYTES
# Encoding the rows takes longer than measuring them all for this many queries.
FEW_QUERIES = 2


class RowScan(BoundedScan):
    def __init__(self, stored: Rows, norm: Norm, bound: Bound, may_cache: bool) -> None:
        self.stored, self.norm, self._bound, self._may_cache = stored, norm, bound, may_cache

    @property
    def encoder(self) -> Bound:
        return self._bound

    def measurer(self, X: Matrix) -> Measure:
        measurer = Measurer(self.stored, self.norm, X)
        return measurer.screened if self._bound.is_loose else measurer.true

    def cache_bytes(self, runner: Runner) -> float:
        if self.stored.is_sparse:
            # Inverting sparse rows costs as much as a thousand queries, so it is always kept.
            return np.inf if self._may_cache and not any(map(is_mapped, self.stored.parts)) else 0
        share = KEPT_SHARE * 4 * len(self.stored) * self.stored.width
        return self._may_cache * min(max(share, KEPT_BYTES), super().cache_bytes(runner))


class ExactSearch:
    """Answers in measures (`_core/norms.py`). Its scans are built on first use."""

    def __init__(
        self, stored: Rows, norm: Norm, plan: ExactPlan, *, may_cache: bool = True
    ) -> None:
        self.stored, self.norm, self.plan, self.may_cache = stored, norm, plan, may_cache
        self._scans: dict[bool, RowScan | TreeSearch] = {}
        self._n_asked = 0

    def kneighbors(self, queries: Rows, count: int, runner: Runner) -> Neighbours:
        loading.expect(len(queries) * self.plan.saving)
        self._n_asked += len(queries)
        if len(queries) <= FEW_QUERIES and not self._repays_encoding(runner):
            return self._measuring_all(self.stored.conform(queries[:]), count, runner)
        return self._scan().kneighbors(queries, count, runner)

    def radius_neighbors(self, queries: Rows, radii: Array, runner: Runner) -> Pairs:
        loading.expect(len(queries) * self.plan.saving)
        return self._scan().radius_neighbors(queries, radii, runner)

    def _repays_encoding(self, runner: Runner) -> bool:
        """For a few queries: only if calls keep coming, and the encoded rows are kept for them."""
        if self.stored.is_sparse or self._n_asked <= FEW_QUERIES:
            return self.stored.is_sparse
        scan = self._scan()
        return isinstance(scan, TreeSearch) or scan.keeps(scan.encoder.dtypes[0], runner)

    def _scan(self) -> RowScan | TreeSearch:
        compiled = loading.kernels() is not plain
        if not (scan := self._scans.get(compiled)):
            kind, groups = self.plan.scan_for(compiled)
            if kind == "tree":
                scan = TreeSearch(self.stored, self.norm)
            else:
                bound = bound_for(self.stored, self.norm, kind, groups)
                scan = RowScan(self.stored, self.norm, bound, self.may_cache)
            self._scans = {compiled: scan}
        return scan

    def _measuring_all(self, X: Array, count: int, runner: Runner) -> Neighbours:
        measurer = Measurer(self.stored, self.norm, X)

        def nearest_in(span: slice) -> Pairs:
            found, rows = Nearest(len(X), count), np.arange(span.start, span.stop)
            for step in spans(len(rows), 2**13):
                which, some = np.arange(len(X)).repeat(len(rows[step])), np.tile(rows[step], len(X))
                values = measurer.screened(which, some, found.ceilings)
                found.add(Pairs(which, some, values))
            return Pairs.of_table(found.values, found.rows)

        size = max(len(self.stored) // runner.threads + 1, BLOCK_BYTES // self.stored.width)
        return (
            Pairs.joined(runner.each(nearest_in, spans(len(self.stored), size)))
            .best(count)
            .table(count)
        )
