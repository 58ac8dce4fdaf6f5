"""What a shortlist search keeps for each row, and the candidates that it draws from that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import fingerprints
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.encoded import Queries
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import RandomEncoder
from lpsketch._kernels.plain import places
from lpsketch._search.cells import Cells
from lpsketch._search.copies import all_fingerprints
from lpsketch._search.estimated import estimated_distances
from lpsketch._search.pairs import Pairs, matches
from lpsketch._search.plans import ShortlistPlan

Encoder = LearnedEncoder | RandomEncoder
ENCODERS: dict[str, type[Encoder]] = {"learned": LearnedEncoder, "random": RandomEncoder}
# Of the number of rows. Ordinary queries then verify the square of this many more rows, on average.
STRAYS_A_ROOT = 3
# Typical values are near 1, so a basis that leaves nothing out still has residuals of this size.
ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Sketches:
    encoder: Encoder
    cells: Cells
    prints: Array
    rescorer: str | None = None
    whole: Rows | None = None  # the transformer's output, for the rescorer
    second: "Sketches | None" = None  # format 1 may have two bases, which fill a list by turns

    @classmethod
    def of(cls, rows: Rows, plan: ShortlistPlan, runner: Runner) -> Self:
        encoder = ENCODERS[plan.encoder["kind"]].from_state(plan.encoder)
        table, prints, whole = _encoded(rows, encoder, plan.rescorer, runner)
        if plan.n_cells and isinstance(encoder, LearnedEncoder):
            cells = Cells.clustered(table, encoder.signs, plan.n_cells, plan.seed, runner)
        else:
            cells = Cells.of(table)
        return cls(encoder, cells, prints, plan.rescorer, None if whole is None else Rows(whole))

    def extended(self, rows: Rows, runner: Runner) -> Self:
        table, prints, whole = _encoded(rows, self.encoder, self.rescorer, runner)
        return replace(
            self,
            cells=self.cells.extended(table, getattr(self.encoder, "signs", None), runner),
            prints=np.append(self.prints, prints),
            whole=self.whole and self.whole.append(whole),
            second=self.second and self.second.extended(rows, runner),
        )

    def state(self) -> State:
        cells = self.cells.codes, self.cells.starts, self.cells.rows, self.cells.router
        second = self.second and (self.second.encoder.state(), self.second.state())
        return {"cells": cells, "prints": self.prints, "whole": self.whole, "second": second}

    @classmethod
    def from_state(cls, state: State, plan: ShortlistPlan) -> Self:
        encoder = ENCODERS[plan.encoder["kind"]].from_state(plan.encoder)
        if second := state["second"]:
            second = cls.from_state(second[1], plan._replace(encoder=second[0]))
        cells = Cells(*state["cells"])
        return cls(encoder, cells, state["prints"], plan.rescorer, state["whole"], second)

    def shortlists(self, X: Matrix, queries: Array, left: Array, visits: Array, size: int) -> Array:
        """`size` rows for each of `X[queries]`, the likeliest first."""
        if self.second:
            other = self.second.cells.lowest(
                self.second.encoder.left(X[queries]).features, visits, size
            )
            return _by_turns(self.cells.lowest(left, visits, size), other)
        if self.rescorer is None or self.whole is None:
            return self.cells.lowest(left, visits, size)
        # Half the places keep the scan's order. The rescorer fills the others from the next rows.
        assert isinstance(self.encoder, RandomEncoder)
        rows = self.cells.lowest(left, visits, min(2 * size, len(self.prints)))
        kept, rest = np.hsplit(rows, [size // 2])
        which, sketcher = np.arange(len(rest)).repeat(rest.shape[1]), self.encoder.sketcher
        S, n_open = sketcher.finite(X[queries])[0], size - size // 2
        values = estimated_distances(
            self.whole, rest.ravel(), S, which, sketcher.layout, self.rescorer
        )
        return np.hstack([kept, Pairs(which, rest.ravel(), values).best(n_open).table(n_open)[1]])

    def equal_rows(self, X: Matrix, found: Array) -> tuple[Array, Array]:
        """Queries, and rows that may equal them but are not among those `found` for them.

        A sketch need not put a row nearest to itself, least of all an outlier.
        """
        wanted = fingerprints(X)
        which, rows = matches(*self._sorted_prints, wanted, wanted, found.shape[1])
        if not len(rows):
            return which, rows
        stride = len(self.prints)
        new = ~np.isin(
            which * stride + rows,
            np.arange(len(found))[:, None] * stride + found.clip(max=stride - 1),
        )
        return which[new], rows[new]

    def strangeness(self, queries: Queries) -> Array:
        """Above 1 for a query that the basis describes as badly as it does the strays."""
        return np.full(len(queries.features), 1 / (self.strays[1] + ROUNDING)) * queries.residual

    @cached_property
    def strays(self) -> tuple[Array, float]:
        """The rows that a learned basis describes worst, and the residual at which they begin.

        Rows of a rare kind are ranked last for every query, even one of their own kind. Such a
        query cannot tell from its list, but it has a stray's residual too.
        """
        if not isinstance(self.encoder, LearnedEncoder):
            return np.empty(0, np.intp), np.inf
        residuals = np.concatenate([self.encoder.residuals(codes) for _, codes in self.cells])
        first = max(len(residuals) - int(STRAYS_A_ROOT * len(residuals) ** 0.5), 0)
        worst = np.argpartition(residuals, first)[first:]
        return np.sort(self.cells.rows[worst]).astype(np.intp), float(residuals[worst[0]])

    @cached_property
    def _sorted_prints(self) -> tuple[Array, Array]:
        order = np.argsort(self.prints, kind="stable")
        return self.prints[order], order


def _by_turns(first: Array, second: Array) -> Array:
    """Each query's two lists as one of the same length, with no row twice."""
    both = np.stack([first, second], axis=2).reshape(len(first), -1)
    is_new = places(both, both) == np.arange(both.shape[1])
    return both[is_new & (is_new.cumsum(axis=1) <= first.shape[1])].reshape(first.shape)


def _encoded(
    rows: Rows, encoder: Encoder, rescorer: str | None, runner: Runner
) -> tuple[Array, Array, Array | None]:
    def filled(width: int, dtype: type, function: Callable[[Matrix], Array]) -> Array:
        out: Array = np.empty((len(rows), width), dtype)
        size = encoder.block_rows(rows, runner)
        return runner.fill(out, lambda span: function(rows[span]), size, "sketching")

    table, whole = filled(encoder.width, np.float32, encoder.codes), None
    if rescorer and isinstance(encoder, RandomEncoder):
        sketcher = encoder.sketcher
        whole = filled(sketcher.layout.width, np.float64, lambda X: sketcher.finite(X)[0])
    return table, all_fingerprints(rows, runner), whole
