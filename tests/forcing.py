"""The one hook into exact search: `choose` gives the method of a call, to force or to note."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from lpsketch._core.pairs import NO_ROW, Nearest
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._exact.bytes.components import Components
from lpsketch._exact.bytes.pruner import ByteScan
from lpsketch._exact.choice import INDEXES
from lpsketch._exact.scan.bounded import BoundedScan
from lpsketch._exact.scan.choice import bound_for
from lpsketch._exact.scan.full import FullScan
from lpsketch._exact.scan.power_bounds import DirectBound, ProductBound
from lpsketch._exact.search import ExactSearch
from lpsketch._kernels.formulas import Powers
from lpsketch._kernels.loading import has_numba, loops

SCANS = [
    ("numpy", "chosen"),
    *(("numba", name) for name in ("chosen", "direct", "products", "full")),
]
SCANS += [("numba", name) for name in ("tree", "table", "bytes")]
each_scan = pytest.mark.parametrize(("kernels", "scan"), SCANS, indirect=["kernels"])
NAMES = {FullScan: "full", BoundedScan: "scan", type(None): "plain"}
NAMES |= {kind: name for name, kind in INDEXES.items()}


def takes_order(scan, p):
    return {"products": p in range(2, 17, 2), "bytes": p == 2}.get(scan, True)


def takes_sparse(scan):
    return scan not in ("tree", "table", "bytes")


def scans_by_order(orders, scans=SCANS):
    cases = [(*each, p) for each in scans for p in orders if takes_order(each[1], p)]
    return pytest.mark.parametrize(("kernels", "scan", "p"), cases, indirect=["kernels"])


def suited_to(scan, X, queries, p, weighted):
    """A drawn problem, changed as little as this kind of search needs."""
    X = X.toarray() if sparse.issparse(X) and not takes_sparse(scan) else X
    return X, queries, p if takes_order(scan, p) else 2, weighted


def pruner_named(name, rows, metric, n_components=None, by_columns=True):
    """It fails if the rows, the metric or the kernels in use have no such method."""
    assert has_numba(is_large_job=True)
    if name == "full":
        return FullScan(rows, metric)
    if name == "products" and isinstance(metric.formula, Powers):
        assert metric.formula.even_order
        return BoundedScan(rows, ProductBound(rows, metric.formula))
    if name == "direct" and metric.formula.even_order in range(2, 17):
        return BoundedScan(rows, DirectBound(rows, metric.formula, loops.direct_sums))
    if name in ("direct", "products"):
        return BoundedScan(rows, bound_for(rows, metric))
    assert name == "bits" or not rows.is_sparse
    if name == "bytes":
        assert metric.formula.even_order == 2
        width = min(n_components or 132, rows.width)
        components = Components.of(rows, metric, (width, width if by_columns else 0), 0.008)[0]
        return ByteScan.of(rows, metric, components, Runner())
    index = INDEXES[name].build(rows, metric, np.inf, Runner())
    assert index
    return index


def forced(model, name, **options):
    for segment in model._index.segments if name not in ("chosen", "narrow") else ():
        search = segment.search
        assert isinstance(search, ExactSearch)
        pruner = pruner_named(name, search.stored, search.metric, **options)
        search.choose = lambda *arguments, pruner=pruner: Call(name, pruner, has_budget=False)
    return model


def method_for(model, queries):
    """The name of the method that the model's first segment would take for these queries."""
    search = model._index.segments[0].search
    found = Nearest(queries.shape[0], 5)
    return NAMES[type(search.choose(Rows(queries), found, search.all_rows, Runner()))]


@dataclass
class Call:
    """One call of exact search."""

    method: str
    pruner: object
    has_budget: bool  # a forced method must answer by itself
    shape: tuple = ()  # of the rows
    n_queries: int = 0
    mask: object = None
    n_left: int = 0  # to the scan, as they went over their budget
    n_gaps: int = 0  # other queries whose lists it did not fill
    limit = None  # in place of each query's budget

    def among(self, mask, n_queries):
        self.pruner = self.pruner.among(mask, n_queries)
        return self

    def prepare(self, *arguments):
        return self.pruner.prepare(*arguments)

    def candidates(self, X, found, mask, budget):
        budget.limit = (self.limit or budget.limit) if self.has_budget else np.inf
        yield from self.pruner.candidates(X, found, mask, budget)
        self.n_left += budget.is_exceeded.sum()
        self.n_gaps += np.sum((found.heaps.rows[:, 0] == NO_ROW) & ~budget.is_exceeded)


def noted_calls(monkeypatch, name=None):
    """A list that gets each later `Call` of any model. They take the method `name`, if given."""
    calls, choose = [], ExactSearch.choose

    def noting(search, queries, found, mask, runner):
        rows = search.stored
        if name:
            pruner = vars(search).get("forced") or pruner_named(name, rows, search.metric)
            search.forced = pruner
        else:
            pruner = choose(search, queries, found, mask, runner)
        facts = (len(rows), rows.width), len(queries), mask
        calls.append(Call(NAMES[type(pruner)], pruner, not name, *facts))
        return pruner and calls[-1]

    monkeypatch.setattr(ExactSearch, "choose", noting)
    return calls


def assert_served_by(name, calls):
    assert {call.method for call in calls} == {name}
    assert not any(call.n_left for call in calls)
