"""Making a model use one kind of exact search, on rows that would never choose it."""

from lpsketch._core.threads import Runner
from lpsketch._exact.bounded_scan import BoundedScan
from lpsketch._exact.bounds import bound_for
from lpsketch._exact.byte_scan import ByteScan
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.library_tree import LibraryTree
from lpsketch._exact.scan import Scan
from lpsketch._exact.table_scan import TableScan
from lpsketch._exact.tree import TreeSearch
from lpsketch._kernels.loading import compiled_kernels

SCANS = ["chosen", "direct", "products", "full", "tree", "table", "bytes"]


def forced_search(name, rows, norm):
    """The search of this name, if it suits the rows, p and the kernels in use."""
    scan, compiled = Scan(rows, norm), compiled_kernels()
    if name == "full":
        scan._refines_all = lambda *arguments: True
        return scan
    if name == "direct" or (name == "products" and norm.p in range(2, 17, 2)):
        bounded = BoundedScan(rows, bound_for(rows, norm, name == "products"))
        scan._refines_all, scan.bounded = lambda *arguments: False, lambda: bounded
        return scan
    if name == "tree" and not compiled and LibraryTree.suits(rows, norm):
        return LibraryTree(scan)
    if name in ("tree", "table") and compiled and not rows.is_sparse:
        return (TreeSearch if name == "tree" else TableScan).build(scan, Runner())
    if name == "bytes" and compiled and not rows.is_sparse and norm.p == 2:
        return ByteScan.build(scan, Runner())
    return None


def forced(model, name):
    for segment in model._index.segments:
        search = segment.search
        assert isinstance(search, ExactSearch)
        if chosen := forced_search(name, search.stored, search.norm):
            search.serving = lambda *arguments, chosen=chosen: chosen
    return model
