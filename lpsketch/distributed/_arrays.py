"""Reading Dask arrays, and local ones, as delayed blocks of whole rows."""

from typing import Any, NamedTuple
from zlib import crc32

import dask
import dask.array as da
import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.rows import as_dense, canonical
from lpsketch._core.threads import spans
from lpsketch._core.types import Matrix
from lpsketch._metrics.sums import Hamming
from lpsketch._neighbors.sources import with_remedy_for_sketches
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch.distributed._placement import futures


class Block(NamedTuple):
    n_rows: int
    task: Any


def check_dask_rows(X: Any, width: int | None = None) -> None:
    _check_no_query_planning()
    if not isinstance(X, da.Array) or X.ndim != 2:
        raise ValueError(
            f"X must be a two-dimensional Dask array, not {type(X).__name__} of shape "
            f"{getattr(X, 'shape', None)}. Wrap rows with dask.array.from_array."
        )
    _check_chunks(X, "X")
    if not X.size:
        raise ValueError(f"X has shape {X.shape}. Give at least one row and one column.")
    if width not in (None, X.shape[1]):
        raise ValueError(f"X has {X.shape[1]} features, but {width} were seen in fit.")


def is_frame(X: Any) -> bool:
    return dask.is_dask_collection(X) and hasattr(X, "to_dask_array")


def computed_together(*inputs: Any) -> list[Any]:
    """`inputs`, with the Dask frames and series among them persisted by one computation.

    Each computation of a shuffle, as in `set_index`, may put the rows in another order.
    """
    frames = list(filter(is_frame, inputs))
    persisted = list(dask.persist(*frames))
    if len(frames) > 1:
        _check_paired(persisted, are_apart=_are_computed_apart(frames))
    return [persisted.pop(0) if is_frame(one) else one for one in inputs]


def _are_computed_apart(frames: list[Any]) -> bool:
    """Whether a cluster holds some of them from a computation that others have no part in."""
    sources = [{future.key for future in futures(frame)} for frame in frames]
    return any(sources) and not set.intersection(*sources)


def _check_paired(frames: list[Any], *, are_apart: bool) -> None:
    """Rows are paired by place. Frames with the same index must have it in the same order."""
    tasks = [[dask.delayed(_labels_of)(part) for part in one.to_delayed()] for one in frames]
    first, *others = dask.compute(*tasks)
    for other in others:
        if [part.as_set for part in first] != [part.as_set for part in other]:
            continue  # the indexes have nothing to do with each other
        fault = "has its labels in different orders" if first != other else None
        if are_apart and not all(part.is_unique for part in first):
            fault = fault or "repeats labels, and so cannot show that their orders agree"
        if fault:
            raise ValueError(
                f"The rows of these Dask frames cannot be paired: their index {fault}. A shuffle "
                "orders rows anew each time that it is computed, so persist the whole frame "
                "first, and then select X and y from it."
            )


class _Labels(NamedTuple):
    """Checksums of the index of one partition."""

    in_order: int
    as_set: int
    is_unique: bool


def _labels_of(part: Any) -> _Labels:
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(part.index).to_numpy()
    return _Labels(crc32(hashes.tobytes()), crc32(np.sort(hashes).tobytes()), part.index.is_unique)


def validate(model: Any, X: Any, *, reset: bool) -> Any:
    """`X` as a Dask array or as local rows, with its width and column names noted or checked."""
    try:
        return _validated(model, X, reset=reset)
    except ValueError as error:
        if isinstance(model._wrapped.metric, SketchedLpMetric):
            raise with_remedy_for_sketches(error) from None
        raise


def _validated(model: Any, X: Any, *, reset: bool) -> Any:
    # The shards check the values, but cannot see the integers that have become floats on the way.
    compares_integers = is_named(model._wrapped.metric, "hamming")
    if not dask.is_dask_collection(X):
        rows = checks.validate_rows(model, X, reset=reset, ensure_all_finite=False)
        if compares_integers:
            Hamming().check_values(rows, X)
        return rows
    if compares_integers and is_frame(X):
        X = X.map_partitions(_with_distinct_integers, meta=X._meta)
    rows = _as_array(X)
    check_dask_rows(rows)
    validate_data(model, rows if rows is X else X.head(0), reset=reset, skip_check_array=True)
    return rows


def _with_distinct_integers(frame: Any) -> Any:
    if len(frame):
        Hamming().check_values(checks.check_rows(frame), frame)
    return frame


def row_blocks(X: Any, local_size: int = 0) -> list[Block]:
    """A block for each chunk of rows that is not empty, or for each `local_size` local rows."""
    if not isinstance(X, da.Array):
        parts = (X[span] for span in spans(X.shape[0], local_size))
        return [Block(part.shape[0], dask.delayed(part, traverse=False)) for part in parts]
    pieces = X.to_delayed().reshape(X.numblocks[0], -1)
    return [
        Block(size, row[0] if len(row) == 1 else dask.delayed(_side_by_side)(*row))
        for size, row in zip(X.chunks[0], pieces, strict=True)
        if size
    ]


def read_targets(y: Any, n_rows: int) -> Any:
    """`y` as a Dask array, or as a local copy. The shards check the values."""
    y = _as_array(y) if dask.is_dask_collection(y) else np.asanyarray(as_dense(y)).copy()
    _check_chunks(y, "y")
    if y.shape[:1] != (n_rows,) or y.ndim > 2:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows and y has shape "
            f"{y.shape}. Give one a row."
        )
    return y


def target_blocks(y: Any, sizes: list[int]) -> list[Any]:
    if isinstance(y, da.Array):
        return [block.task for block in row_blocks(y.rechunk({0: tuple(sizes)}))]
    return [dask.delayed(part, traverse=False) for part in np.split(y, np.cumsum(sizes)[:-1])]


def _as_array(collection: Any) -> Any:
    _check_no_query_planning()
    return collection.to_dask_array(lengths=True) if is_frame(collection) else collection


def _check_no_query_planning() -> None:
    if hasattr(da, "array_expr_enabled") and da.array_expr_enabled():
        raise ValueError(
            "Dask's array.query-planning is on, and its arrays lack operations that lpsketch "
            "needs. Turn it off before dask.array is first imported."
        )


def _check_chunks(array: Any, name: str) -> None:
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has chunks of unknown size. Call {name}.compute_chunk_sizes() first."
        )


def _side_by_side(*pieces: Matrix) -> Matrix:
    """Older Dask can join SciPy's sparse matrices, but not its sparse arrays."""
    if any(map(sparse.issparse, pieces)):
        return sparse.hstack([sparse.csr_array(canonical(each)) for each in pieces], format="csr")
    join = np.ma.hstack if any(map(np.ma.isMaskedArray, pieces)) else np.hstack
    return join([as_dense(each) for each in pieces])
