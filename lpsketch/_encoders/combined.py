"""Two learned encoders side by side, each of which makes its own half of a shortlist.

In smooth data, such as patches of photographs, neighbours are so near that their l_p distance
is smaller than the errors of its learned form. The form for l_2, plain PCA, finds those, and
misses others that the first one finds.
"""

from typing import Self

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.encoded import Queries
from lpsketch._encoders.learned import LearnedEncoder


class CombinedEncoder:
    def __init__(self, own: LearnedEncoder, euclidean: LearnedEncoder) -> None:
        self.own, self.euclidean = own, euclidean
        self.width = own.width + euclidean.width
        self.views = [slice(own.width), slice(own.width, None)]
        self.n_components = own.n_components + euclidean.n_components // (own.p - 1)

    def state(self) -> State:
        return {"kind": "combined", "own": self.own.state(), "euclidean": self.euclidean.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(*(LearnedEncoder.from_state(state[name]) for name in ("own", "euclidean")))

    def block_rows(self, rows: Rows, runner: Runner) -> int:
        return self.own.block_rows(rows, runner)

    def left(self, X: Matrix) -> Queries:
        first, second = self.own.left(X), self.euclidean.left(X)
        features = np.hstack([first.features, second.features])
        return Queries(features, first.bias, first.slack + second.slack)

    def codes(self, X: Matrix) -> Array:
        return np.hstack([self.own.codes(X), self.euclidean.codes(X)])
