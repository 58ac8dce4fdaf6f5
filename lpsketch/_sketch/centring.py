"""Whether to subtract the columns' means before sketching.

That changes no distance. It takes away the noise that high powers of large means bring, and it
adds a little where most values are zero.
"""

import numpy as np

from lpsketch._core.powers import powers
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._sketch.adaptive import cross_matrix

# Fewer rows would be flattered by their own mean. Wide rows get few, to keep `fit` short.
FEWEST_SAMPLED_ROWS, MOST_SAMPLED_ROWS, SAMPLED_VALUES = 12, 64, 2**19
COLUMNS_PER_STEP = 1024
# Centred sketches are comparable only within one fit, so the error must fall by this factor.
LEAST_GAIN = 2


def is_worth_centring(X: Array, p: int) -> bool:
    if len(X) < FEWEST_SAMPLED_ROWS:
        return False
    count = np.clip(SAMPLED_VALUES // X.shape[1], FEWEST_SAMPLED_ROWS, MOST_SAMPLED_ROWS)
    sample = as_dense(as_float(Rows(X).sample(int(count))))
    with np.errstate(all="ignore"):
        sample = sample / np.abs(sample).max()  # so that no power overflows
        gains = _errors(sample, p) / _errors(sample - sample.mean(axis=0), p)
    gains = gains[~np.isnan(gains)]  # equal rows have no error either way
    return bool(len(gains) and np.median(gains) >= LEAST_GAIN)


def _errors(X: Array, p: int) -> Array:
    """The standard deviation of "difference" for rows half the sample apart, but for a factor.

    That is the root of tr(MHMH), where H is the Gram matrix of the differences of their powers.
    """
    half = len(X) // 2
    H = np.zeros((half, p - 1, p - 1))
    for columns in spans(X.shape[1], COLUMNS_PER_STEP):
        lifted = np.stack(list(powers(X[:, columns], p - 1)), axis=1)
        differences = lifted[:half] - lifted[-half:]
        H += differences @ differences.swapaxes(1, 2)
    MH = cross_matrix(p) @ H
    return np.sqrt(np.abs(np.einsum("nab,nba->n", MH, MH)))
