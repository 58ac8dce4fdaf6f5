"""The largest sizes that are accepted. All lie far above real use, and are checked up front."""

from numbers import Real
from typing import Any

from lpsketch._core import checks

# A sketch's sum of x^p can reach 1e151, and beyond this p the binomial coefficients that
# multiply it take the product out of float64.
MOST_SKETCHED_P = 500
# For formulas that only add up p-th powers, whose rounding grows in proportion to p.
MOST_SUMMED_P = 100_000
MOST_COMPONENTS = 2**22
# Values in the sketch of one row, which takes 256 MiB at this width.
MOST_SKETCH_WIDTH = 2**25
# Where n_components is only a number in a formula, and nothing of that size is made.
MOST_COUNTED_COMPONENTS = 2**62
# Holds a Gaussian matrix of 256 components for a million columns.
MOST_MATRIX_BYTES = 2**31
# All the sketches that one call makes.
MOST_OUTPUT_BYTES = 2**40


def check_at_most(name: str, value: Any, limit: int, remedy: str) -> None:
    """Leaves anything but a finite number to other checks. The value may be too long to print."""
    if isinstance(value, Real) and limit < value < float("inf"):  # type: ignore[operator]
        raise checks.ArgumentError(
            f"The {name!r} parameter is above its limit of {limit}. {remedy}."
        )


def check_sketched_p(p: Any) -> int:
    elsewhere = (
        "The neighbours estimators, such as SketchKNeighborsClassifier, take any p, exactly or "
        'sketched with projection="learned", and lp_distances gives exact distances at any p'
    )
    check_at_most("p", p, MOST_SKETCHED_P, elsewhere)
    if not checks.is_even(p):
        raise checks.ArgumentError(
            "The 'p' parameter must be an even integer (2, 4, 6, ...), as only then does "
            f"|x - y|^p expand into products. Got {p!r} instead. {elsewhere}."
        )
    return int(p)


def check_summed_p(p: Any) -> int:
    check_at_most("p", p, MOST_SUMMED_P, "Use a smaller p")
    return checks.check_even(p)


def check_components(n_components: Any, limit: int = MOST_COMPONENTS) -> int:
    checks.check_count("n_components", n_components)
    check_at_most("n_components", n_components, limit, "Use fewer components")
    return int(n_components)


def check_bytes(what: str, needed: float, limit: int, remedy: str) -> None:
    if needed >= limit:
        raise ValueError(
            f"{what} would take {needed / 2**30:.3g} GiB, and the limit is {limit // 2**30} GiB. "
            f"{remedy}."
        )


def check_output(n_rows: int, row_bytes: int) -> None:
    remedy = "Use fewer components, or fewer rows at a time"
    check_bytes(f"The sketches of {n_rows} rows", n_rows * row_bytes, MOST_OUTPUT_BYTES, remedy)
