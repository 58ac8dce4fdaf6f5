"""Rows that are read from other rows, a block at a time, without a copy of them all."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import accumulate

import numpy as np

from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.rows import Located, Rows
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix

# Transformed rows are read once more, which is fastest while they are in L2 cache.
TRANSFORMED_PER_STEP = 2**18


class Subset(Rows):
    """The rows of `whole` whose numbers are in `chosen`, numbered from zero."""

    whole: Rows
    chosen: Array

    def __init__(self, whole: Rows, chosen: Array) -> None:
        if isinstance(whole, Subset):
            chosen, whole = whole.chosen[chosen], whole.whole
        super().__init__(*whole.parts)
        self.whole, self.chosen, self.is_transformed = whole, chosen, whole.is_transformed
        self.width, self.dtype, self.values_per_row = whole.width, whole.dtype, whole.values_per_row

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, span: slice) -> Matrix:
        return self.whole.take(self.chosen[span])

    def section(self, span: slice) -> Rows:
        return Subset(self.whole, self.chosen[span])

    def take(self, indices: Array) -> Matrix:
        return self.whole.take(self.chosen[indices])

    def locate(self, indices: Array, *, scaled_later: bool = False) -> Iterator[Located]:
        return self.whole.locate(self.chosen[indices], scaled_later=scaled_later)

    def first_of_each_part(self) -> Array:
        """If `chosen` rises."""
        firsts = self.chosen.searchsorted(self.whole.first_of_each_part())
        return np.unique(firsts[firsts < len(self)])


class Transformed(Rows):
    """`function` of each row of `whole`."""

    is_transformed = True

    def __init__(self, whole: Rows, function: Callable[[Matrix], Matrix]) -> None:
        super().__init__(*whole.parts)
        self.whole, self.function = whole, function
        # Parts differ in dtype, and the first row may be in the narrowest.
        first = function(whole[:1].astype(whole.dtype))
        self.width, self.dtype = first.shape[1], first.dtype
        self.values_per_row = whole.values_per_row

    def __len__(self) -> int:
        return len(self.whole)

    def __getitem__(self, span: slice) -> Matrix:
        return self.function(self.whole[span])

    def section(self, span: slice) -> Rows:
        return Transformed(self.whole.section(span), self.function)

    def take(self, indices: Array) -> Matrix:
        return self.function(self.whole.take(indices))

    def locate(self, indices: Array, *, scaled_later: bool = False) -> Iterator[Located]:
        """Each row is transformed once, however often it is named."""
        order = indices.argsort()
        ordered = indices[order]
        is_first = np.ones(len(order), bool)
        is_first[1:] = ordered[1:] != ordered[:-1]
        starts, places = np.append(np.flatnonzero(is_first), len(order)), is_first.cumsum() - 1
        for span in spans(len(starts) - 1, int(TRANSFORMED_PER_STEP / self.values_per_row)):
            named = slice(starts[span.start], starts[span.stop])
            yield Located(
                self.take(ordered[starts[span]]), order[named], places[named] - span.start
            )

    def first_of_each_part(self) -> Array:
        return self.whole.first_of_each_part()


def chained(pieces: Sequence[Rows]) -> Rows:
    """One piece after another, without a copy. Each is plain rows, or a `Subset` of such."""
    if len(pieces) == 1:
        return pieces[0]
    whole = Rows(*(part for piece in pieces for part in piece.parts))
    if not any(isinstance(piece, Subset) for piece in pieces):
        return whole
    starts = accumulate((piece.starts[-1] for piece in pieces), initial=0)
    chosen = [
        start + (piece.chosen if isinstance(piece, Subset) else np.arange(len(piece)))
        for piece, start in zip(pieces, starts, strict=False)
    ]
    return Subset(whole, np.concatenate(chosen))


def compacted(rows: Rows, *, copy_maps: bool = False) -> Rows:
    """The result of `chained` in few parts. Only a memory map keeps rows that are not chosen."""
    if isinstance(rows, Subset):
        pieces: list[Rows] = []
        for part, _, places, _ in rows.whole.locate(rows.chosen):
            if len(places) == part.shape[0]:
                pieces.append(Rows(part))
            elif is_memory_mapped(part) and not copy_maps:
                pieces.append(Subset(Rows(part), places))
            else:
                pieces.append(Rows(part[places]))
        rows = chained(pieces)
    whole = reduce(Rows.append, rows.parts[1:], Rows(rows.parts[0]))
    return Subset(whole, rows.chosen) if isinstance(rows, Subset) else whole
