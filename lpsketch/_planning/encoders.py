"""The encoders that tuning may choose from, and the rows that it spends on them."""

from collections.abc import Iterator

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import MEGABYTE, Runner
from lpsketch._encoders.random import RandomEncoder, Sketcher
from lpsketch._planning import costs
from lpsketch._search.settings import Settings
from lpsketch._sketch.basis import POWER_STEPS
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.transformer import LpSketchTransformer

LEARNED_WIDTHS = (12, 24, 36, 48, 72, 96, 144)  # floats a row
RANDOM_COMPONENTS = (16, 32, 64, 128, 256, 512)
# Twice as many rows for the basis shortened shortlists by under a tenth.
BASIS_ROWS, FEWEST_BASIS_ROWS, BASIS_BYTES = 2000, 32, 128 * MEGABYTE
# Encoders are compared on this many rows, or on one in eight if that is more.
POOL_ROWS, POOL_SHARE = 12000, 1 / 8
# An automatic Gaussian matrix stays under this size. Wider data is hashed.
AUTOMATIC_MATRIX_BYTES = 128 * MEGABYTE


def learned_components(rows: Rows, settings: Settings) -> list[int]:
    if settings.n_components:
        return [settings.n_components]
    widths = [w for w in LEARNED_WIDTHS if w < (settings.p - 1) * rows.width] or [LEARNED_WIDTHS[0]]
    return sorted({-(-width // (settings.p - 1)) for width in widths})


def basis_rows(rows: Rows, p: int) -> int:
    affordable = BASIS_BYTES / (8 * p * rows.values_per_row)
    return int(min(np.clip(affordable, FEWEST_BASIS_ROWS, BASIS_ROWS), len(rows) // 3 + 1))


def pool_rows(n_rows: int) -> int:
    return min(n_rows, max(POOL_ROWS, int(POOL_SHARE * n_rows)))


def learning_cost(rows: Rows, settings: Settings) -> float:
    """Learning a basis, trying it, and encoding all rows with about half of it."""
    widest = (settings.p - 1) * learned_components(rows, settings)[-1]
    products = 2 * (POWER_STEPS + 2) * basis_rows(rows, settings.p) + pool_rows(len(rows))
    encoding = len(rows) * costs.encoding(rows, settings.p, widest // 2)
    return products * costs.encoding(rows, settings.p, widest) + encoding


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
        p=settings.p,
        projection=settings.projection or automatic,
        center=center,
        random_state=settings.seed,
    )
    return Sketcher.of(rows, transformer, runner)
