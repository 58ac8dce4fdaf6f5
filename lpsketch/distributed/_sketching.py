"""Sketches of a Dask array: those of its column blocks, added up."""

from copy import copy
from itertools import accumulate
from typing import Any

import dask
import numpy as np
from scipy import sparse
from sklearn import config_context, get_config

from lpsketch._core import checks
from lpsketch._core.rows import stack
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch.centring import MOST_SAMPLED_ROWS
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.learned_projector import BASIS_ROWS
from lpsketch._sketch.transformer import LpSketchTransformer, projector_of
from lpsketch.distributed._arrays import check_dask_rows, row_blocks
from lpsketch.distributed._placement import Placement


def sketch(transformer: LpSketchTransformer, X: Any) -> Any:
    """``transformer.transform(X)`` as a lazy Dask array, with the row chunks of `X`.

    `X` may be chunked by rows, columns or both, in dense or SciPy sparse blocks. An unfitted
    `transformer` is fitted in place. If it may centre, it reads the first rows of `X` to decide,
    and all of them for the means. With ``center=False`` it reads nothing.

    A learned projection needs whole rows in each chunk. If unfitted, it learns from a few
    thousand rows, evenly spaced. The tasks obey scikit-learn's configuration as it is now.
    """
    is_transformer = isinstance(transformer, LpSketchTransformer)
    checks.require(is_transformer, "transformer", transformer, "an LpSketchTransformer")
    check_dask_rows(X, getattr(transformer, "n_features_in_", None))
    fitted = hasattr(transformer, "seed_")
    layout = Layout(*transformer._layout) if fitted else transformer._checked_layout()
    if layout.learned and X.numblocks[1] > 1:
        raise ValueError(
            'Sketches made with projection="learned" do not add up over column blocks, and X has '
            f"{X.numblocks[1]}. Pass X.rechunk({{1: -1}}), or use a random projection."
        )
    if not fitted:
        sample = _spread_rows(X) if layout.learned else _stand_in(X, transformer._may_centre())
        transformer._fit(sample, lambda _: _computed(X.mean(axis=0, dtype=np.float64)))
    # One copy in the graph, which a later refit cannot reach.
    shared = dask.delayed(copy(transformer), traverse=False)
    parts = X.map_blocks(
        _sketch_block,
        shared,
        config=get_config(),
        starts=tuple(accumulate(X.chunks[1], initial=0)),
        new_axis=2,
        chunks=(X.chunks[0], (1,) * X.numblocks[1], (layout.width,)),
        meta=np.empty((0, 0, 0)),
    )
    chunks = X.chunks[0], (projector_of(transformer).finished_layout.width,)
    meta = np.empty((0, 0), layout.dtype)
    return parts.sum(axis=1).map_blocks(_finished, shared, chunks=chunks, meta=meta)


def _computed(X: Any) -> Any:
    return Placement([], {}).compute([X])[0]


def _spread_rows(X: Any) -> Matrix:
    step = -(-X.shape[0] // BASIS_ROWS)
    starts = accumulate(filter(None, X.chunks[0]), initial=0)
    parts = [
        dask.delayed(_every)(block.task, -start % step, step)
        for block, start in zip(row_blocks(X), starts, strict=False)
    ]
    return stack(dask.compute(*parts))


def _every(block: Any, first: int, step: int) -> Matrix:
    return checks.check_rows(block)[first::step].copy()


def _stand_in(X: Any, may_centre: bool) -> Matrix:
    """Rows with the width of `X`: its first ones, if centring needs them."""
    if may_centre and not sparse.issparse(_computed(X.blocks[0, 0])):
        return _computed(X[:MOST_SAMPLED_ROWS])
    return sparse.csr_array((1, X.shape[1]))


def _sketch_block(
    block: Any, transformer: Any, config: dict[str, Any], starts: Any, block_id: Any = None
) -> Array:
    projector = projector_of(transformer)
    if 0 in block.shape:
        return np.zeros((block.shape[0], 1, projector.layout.width))
    with config_context(**config):
        rows, runner = checks.check_rows(block), Runner(transformer.n_jobs)
        return projector.sketch_all(rows, runner, starts[block_id[1]])[:, None]


def _finished(sketches: Array, transformer: Any) -> Array:
    projector = projector_of(transformer)
    return projector.finished(sketches).astype(projector.layout.dtype, copy=False)
