"""A change of origin and unit that keeps powers within range, and their expansion accurate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from lpsketch._core.powers import weighted
from lpsketch._core.rows import Rows, as_float, largest_magnitudes, with_values
from lpsketch._core.state import storable
from lpsketch._core.threads import BLOCK_BYTES
from lpsketch._core.types import Array, Matrix, SameKind

# Any scaling gives right answers, so a rough one from a few rows will do.
SAMPLE_ROWS = 63
# In a larger unit, values are halved before they are shifted.
LARGEST_WHOLE_UNIT = 1e100


def power_of_two_below(value: float) -> float:
    """The power of two to divide by, which rounds nothing. Zero and infinity give one."""
    return 2.0 ** max(int(np.frexp(value)[1]) - 1, -1000) if 0 < value < np.inf else 1.0


def typical(values: Array) -> float:
    """The middle one of the positive, finite values, or zero."""
    values = np.sort(values[(values > 0) & (values < np.inf)])
    return float(values[len(values) // 2]) if len(values) else 0.0


def scaling_sample(rows: Rows) -> Matrix:
    count = int(np.clip(BLOCK_BYTES / (8 * rows.values_per_row), 3, SAMPLE_ROWS))
    return as_float(rows.spread(count))


def medians(sample: Array) -> Array:
    """The middle value of each column, leaving out NaN. Zero if there is no other."""
    middles = np.count_nonzero(sample == sample, axis=0) // 2
    return np.nan_to_num(np.sort(sample, axis=0)[middles, np.arange(sample.shape[1])])


def scaled(X: SameKind, scales: Array | None) -> SameKind:
    """Each column of a float matrix times its scale."""
    if scales is None:
        return X
    if isinstance(X, np.ndarray):
        return weighted(X, X, scales)
    return with_values(X, weighted(X.data, X, scales))


@storable
class Scaling(NamedTuple):
    """Maps x to scales * (x - origin) / unit, which divides every distance by `unit`."""

    origin: Array | None  # None for sparse rows, which a shift would fill
    unit: float
    scales: Array | None = None  # they stand for feature weights

    @classmethod
    def of(cls, rows: Rows, scales: Array | None = None) -> "Scaling":
        """Medians, so that a few extreme rows do not spoil the scaling for the rest."""
        sample, origin = scaling_sample(rows), None
        if isinstance(sample, np.ndarray):
            origin = medians(sample)
            with np.errstate(over="ignore"):
                sample = sample - origin
            sample[np.isnan(sample)] = 0
        with np.errstate(over="ignore"):
            unit = power_of_two_below(typical(largest_magnitudes(scaled(sample, scales))))
        if origin is not None and scales is None and 1e-30 < unit < 1e30:
            with np.errstate(over="ignore"):
                narrow = origin.astype(np.float32)
            # Then uint8 and float32 rows never pass through float64.
            origin = narrow if np.array_equal(narrow, origin) else origin
        return cls(origin, unit, scales)

    def of_columns(self, span: slice) -> "Scaling":
        origin = None if self.origin is None else self.origin[span]
        scales = None if self.scales is None else self.scales[span]
        return Scaling(origin, self.unit, scales)

    def apply(self, X: Matrix, dtype: DTypeLike) -> Matrix:
        """A new matrix of `dtype`. It is rounded after the shift, not before."""
        if sparse.issparse(X):
            values = scaled(as_float(X), self.scales).data
            return with_values(X, (values / self.unit).astype(dtype))
        assert self.origin is not None
        wide = np.result_type(X.dtype, self.origin.dtype, dtype) != np.float32
        shifted: Array = X.astype(np.float64 if wide else np.float32, order="C")
        origin, unit = self.origin, self.unit
        if unit > LARGEST_WHOLE_UNIT:  # the shift could overflow, though the result would not
            shifted, origin, unit = shifted / 2, origin / 2, unit / 2
        shifted -= origin
        shifted = scaled(shifted, self.scales)
        shifted *= 1 / unit
        return shifted.astype(dtype, copy=False)
