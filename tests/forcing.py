"""Making a model use one kind of exact search, on rows that would never choose it."""

import numpy as np
import pytest
from scipy import sparse

from lpsketch._core.threads import Runner
from lpsketch._exact.bit_scan import BitScan
from lpsketch._exact.bounded_scan import BoundedScan
from lpsketch._exact.byte_scan import ByteScan
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.library_tree import LibraryTree
from lpsketch._exact.scan import Scan
from lpsketch._exact.table_scan import TableScan
from lpsketch._exact.tree import TreeSearch
from lpsketch._kernels.loading import compiled_kernels

INDEXES = {"tree": TreeSearch, "table": TableScan, "bytes": ByteScan, "bits": BitScan}
# Each kind of search for Minkowski distances, with the kernels that it can run on.
SCANS = [
    *(("numpy", name) for name in ("chosen", "direct", "products", "full", "library")),
    *(("numba", name) for name in ("chosen", "direct", "products", "full")),
    *(("numba", name) for name in ("tree", "table", "bytes")),
]
each_scan = pytest.mark.parametrize(("kernels", "scan"), SCANS, indirect=["kernels"])


def takes_order(scan, p):
    if scan == "library":
        return 1 <= p <= 16 or p == np.inf
    return {"products": p in range(2, 17, 2), "bytes": p == 2}.get(scan, True)


def takes_sparse(scan):
    return scan not in ("library", "tree", "table", "bytes")


def scans_by_order(orders, scans=SCANS):
    cases = [(*each, p) for each in scans for p in orders if takes_order(each[1], p)]
    return pytest.mark.parametrize(("kernels", "scan", "p"), cases, indirect=["kernels"])


def suited_to(scan, X, queries, p, weighted):
    """A drawn problem, changed as little as this kind of search needs."""
    X = X.toarray() if sparse.issparse(X) and not takes_sparse(scan) else X
    if scan == "library":
        X, weighted = X[:, :15], False
        queries = sparse.csr_array(queries)[:, :15] if sparse.issparse(queries) else queries[:, :15]
    return X, queries, p if takes_order(scan, p) else 2, weighted


def forced_search(name, rows, metric):
    """It fails if the rows, the metric or the kernels in use have no such search."""
    scan = Scan(rows, metric)
    if name == "full":
        scan._refines_all = lambda *arguments: True
        return scan
    if name in ("direct", "products"):
        assert name == "direct" or metric.n_products(rows, compiled=False)
        bounded = BoundedScan(rows, metric.bound(rows, by_products=name == "products"))
        scan._refines_all, scan.bounded = lambda *arguments: False, lambda: bounded
        return scan
    if name == "library":
        assert LibraryTree.suits(rows, metric)
        return LibraryTree(scan)
    assert compiled_kernels()
    assert name == "bits" or not rows.is_sparse
    assert name != "bytes" or metric.is_euclidean
    index = INDEXES[name].build(scan, Runner())
    assert index
    return index


def forced(model, name):
    for segment in model._index.segments if name != "chosen" else ():
        search = segment.search
        assert isinstance(search, ExactSearch)
        chosen = forced_search(name, search.stored, search.metric)
        search.serving = lambda *arguments, chosen=chosen: chosen
    return model
