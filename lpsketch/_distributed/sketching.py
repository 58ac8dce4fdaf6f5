"""Sketches of a Dask array: those of its column blocks, added up."""

from copy import copy
from typing import Any

import dask
import numpy as np
from scipy import sparse

from lpsketch._core import checks
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._distributed.arrays import check_dask_rows
from lpsketch._sketch.projector import Projector
from lpsketch._sketch.transformer import LpSketchTransformer


def sketch(transformer: LpSketchTransformer, X: Any) -> Any:
    """``transformer.transform(X)`` as a lazy Dask array, with the row chunks of `X`.

    `X` may be chunked by rows, columns or both, in dense or SciPy sparse blocks. An unfitted
    `transformer` is fitted in place, which reads `X` only if `center` is set.
    """
    is_transformer = isinstance(transformer, LpSketchTransformer)
    checks.require(is_transformer, "transformer", transformer, "an LpSketchTransformer")
    check_dask_rows(X, getattr(transformer, "n_features_in_", None))
    if not hasattr(transformer, "seed_"):
        transformer.fit(_stand_in(X, transformer.center))
    layout = Projector(transformer).layout
    # One copy in the graph, which a later refit cannot reach.
    shared = dask.delayed(copy(transformer), traverse=False)
    parts = X.map_blocks(
        _sketch_block,
        shared,
        starts=tuple(np.cumsum([0, *X.chunks[1]]).tolist()),
        new_axis=2,
        chunks=(X.chunks[0], (1,) * X.numblocks[1], (layout.width,)),
        meta=np.empty((0, 0, 0)),
    )
    return parts.sum(axis=1).map_blocks(_checked, shared, meta=np.empty((0, 0)))


def _stand_in(X: Any, center: bool) -> Matrix:
    """One row with the width of `X` and, if they are needed, its means."""
    if center and not sparse.issparse(X.blocks[0, 0].compute()):
        return X.mean(axis=0, dtype=np.float64, keepdims=True).compute()
    return sparse.csr_array((1, X.shape[1]))


def _sketch_block(block: Any, transformer: Any, starts: Any, block_id: Any = None) -> Array:
    projector = Projector(transformer)
    if 0 in block.shape:
        return np.zeros((block.shape[0], 1, projector.layout.width))
    rows, runner = checks.check_rows(block), Runner(transformer.n_jobs)
    return projector.sketch_all(rows, runner, starts[block_id[1]])[:, None]


def _checked(sketches: Array, transformer: Any) -> Array:
    return Projector(transformer).check_range(sketches)
