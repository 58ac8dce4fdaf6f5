"""The encoders that tuning may choose from."""

from collections.abc import Iterator

import numpy as np

from lpsketch._core.checks import is_even
from lpsketch._core.rows import Rows
from lpsketch._core.threads import MEGABYTE, Runner
from lpsketch._encoders.random import RandomEncoder, Sketcher
from lpsketch._planning.settings import Settings
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.transformer import LpSketchTransformer

LEARNED_WIDTHS = (12, 24, 36, 48, 72, 96)  # floats a row
# More would cost minutes to learn, and scan more slowly than most rows do.
MOST_LEARNED_FLOATS = 2048
# Bases for a higher p follow a few extreme values, and rank worse than that for 4.
HIGHEST_LEARNED_ORDER = 8
RANDOM_COMPONENTS = (16, 32, 64, 128, 256, 512)
# Twice as many rows for the basis shortened shortlists by under a tenth.
BASIS_ROWS, FEWEST_BASIS_ROWS, BASIS_BYTES = 2000, 32, 128 * MEGABYTE
# An automatic Gaussian matrix stays under this size. Wider data is hashed.
AUTOMATIC_MATRIX_BYTES = 128 * MEGABYTE


def learned_orders(p: float) -> list[int]:
    """The p that a basis may be learned for. In smooth data, 2 ranks best whatever p is."""
    return sorted({2, int(p) if is_even(p) and p <= HIGHEST_LEARNED_ORDER else 4})


def floats_a_component(p: float) -> int:
    return int(p) - 1 if is_even(p) else 3


def learned_widths(rows: Rows, settings: Settings, order: int) -> list[int]:
    step = floats_a_component(settings.p)
    if settings.n_components:
        return [min(step * settings.n_components, MOST_LEARNED_FLOATS)]
    widths = [w for w in LEARNED_WIDTHS if w < (order - 1) * rows.width] or [LEARNED_WIDTHS[0]]
    return sorted({min(-(-width // step) * step, 2 * LEARNED_WIDTHS[-1]) for width in widths})


def basis_rows(rows: Rows, order: int) -> int:
    affordable = BASIS_BYTES / (8 * order * rows.values_per_row)
    return int(min(np.clip(affordable, FEWEST_BASIS_ROWS, BASIS_ROWS), len(rows) // 3 + 1))


def random_encoders(
    rows: Rows, settings: Settings, k: int, runner: Runner
) -> Iterator[RandomEncoder]:
    """One encoder for each estimator and centring that the settings leave open."""
    free = settings.estimator is None or settings.estimator in PER_PAIR
    centred = settings.estimator is None and not rows.is_sparse
    for center in (False, True) if centred else (False,):
        sketcher = fit_sketcher(rows, settings, k, center, runner)
        for estimator in ("difference", "calibrated") if free else (str(settings.estimator),):
            # Centring does not move the difference estimator.
            if not (center and estimator == "difference"):
                yield RandomEncoder.of(rows, sketcher, estimator)


def fit_sketcher(rows: Rows, settings: Settings, k: int, center: bool, runner: Runner) -> Sketcher:
    automatic = "gaussian" if 8 * k * rows.width < AUTOMATIC_MATRIX_BYTES else "hashed"
    transformer = LpSketchTransformer(
        k,
        p=int(settings.p),
        projection=settings.projection or automatic,
        center=center,
        random_state=settings.seed,
    )
    return Sketcher.of(rows, transformer, runner)
