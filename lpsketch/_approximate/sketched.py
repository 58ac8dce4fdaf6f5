"""The user's rows, read as the sketches that a search of sketches alone compares."""

import numpy as np

from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.rows import Rows, as_dense, stack, view_of_rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import prepare
from lpsketch._sketch.recognition import check_comparable


class Sketched(Rows):
    """Rows that are read only by slices. Without a `sketcher`, they must be like `reference`."""

    def __init__(
        self,
        X: Matrix,
        sketcher: Sketcher | None,
        layout: Layout,
        estimator: str,
        reference: Array | None,
        runner: Runner,
    ) -> None:
        super().__init__(X)
        self.sketcher, self.layout, self.estimator = sketcher, layout, estimator
        self.reference, self.runner = reference, runner
        self.step = sketcher.prepare(Rows(X), runner) if sketcher else len(self)
        self.is_sparse, self.dtype = False, np.dtype(np.float64)
        self.width = self.values_per_row = layout.width

    def __getitem__(self, span: slice) -> Matrix:
        X = view_of_rows(self.parts[0], span)
        if self.sketcher:
            pieces = (view_of_rows(X, piece) for piece in spans(X.shape[0], self.step))
            S = as_dense(stack([self.sketcher.checked(piece, self.runner) for piece in pieces]))
        else:
            S = as_dense(X)
            if self.reference is not None:
                check_comparable(S, self.reference, self.layout)
        return prepare(S, self.layout, self.estimator)
