"""The two columns that end a sketch which the transformer's defaults have hashed or centred.

The first is a number for the fit. The second follows from the last margin, and no longer does
once the sketch has been rescaled or added to another. It is negative, as no margin is.
"""

from zlib import crc32

import numpy as np

from lpsketch._core.types import Array

STAMP_NAMES = ("fit", "check")
# float32 holds every integer below this.
FIT_NUMBERS = 2**24
# Lets through sketches that were stored as float32.
CHECK_TOLERANCE = 1e-5

SAME_FIT_REMEDY = (
    "Make all sketches with one fitted LpSketchTransformer. To sketch rows apart, give each "
    "transformer the same random_state and center=False. To match sketches from the defaults of "
    'version 0.4, set projection="gaussian", and the random_state that made them.'
)


def fit_number(projection: str, seed: int, mean: Array | None) -> int:
    """The same for two fits only if their sketches are comparable. It is never zero."""
    number = crc32(f"{projection} {seed}".encode())
    if mean is not None:
        number = crc32(mean.astype("<f8").tobytes(), number)
    return 1 + number % (FIT_NUMBERS - 1)


def stamped(S: Array, fit: int) -> Array:
    return np.column_stack([S, np.full(len(S), fit), _check(S[:, -1])])


def fits_of(S: Array) -> Array:
    """The number in each row's stamp, or zero if it has none that is intact."""
    if S.shape[1] <= len(STAMP_NAMES) + 1:
        return np.zeros(len(S))
    margins, fits, checks = S[:, -3:].astype(np.float64).T
    is_intact = np.abs(checks - _check(margins)) <= CHECK_TOLERANCE * np.abs(checks)
    return np.where(is_intact & (fits >= 1) & (fits == fits.round()), fits, 0)


def _check(margins: Array) -> Array:
    return -1 - np.sqrt(np.abs(margins))
