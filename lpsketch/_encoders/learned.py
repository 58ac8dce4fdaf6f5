"""The learned encoder: coordinates in a learned basis, in the shape that is scored."""

import numpy as np

from lpsketch._core.powers import row_dots
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.encoded import Queries, shortlist_codes, shortlist_queries
from lpsketch._sketch.basis import RESIDUAL_WEIGHT, LearnedBasis


class LearnedEncoder(LearnedBasis):
    def left(self, X: Matrix) -> Queries:
        return self.left_from(self.coordinates(X))

    def codes(self, X: Matrix) -> Array:
        return self.codes_from(self.coordinates(X))

    def left_from(self, coordinates: Array) -> Queries:
        with np.errstate(all="ignore"):
            features, size = self._features(coordinates)
            residual = np.abs(coordinates[:, 0] - self._explained(features))
            features[:, :-1] *= -2 * self.signs
        return shortlist_queries(features, size)._replace(residual=residual)

    def codes_from(self, coordinates: Array) -> Array:
        with np.errstate(all="ignore"):
            features, size = self._features(coordinates)
            explained = self._explained(features)
            bias = explained + RESIDUAL_WEIGHT * (coordinates[:, 0] - explained)
        return shortlist_codes(features, bias, size)

    def residuals(self, codes: Array) -> Array:
        """As `Queries.residual`, for stored rows."""
        return np.abs(codes[:, -1] - self._explained(codes)) / RESIDUAL_WEIGHT

    def _explained(self, features: Array) -> Array:
        return np.square(features[:, :-1]) @ self.signs

    def _features(self, coordinates: Array) -> tuple[Array, Array]:
        """psi with a spare column, and the size that tells a wild row."""
        psi = coordinates[:, 1 : self.width]
        features = np.empty((len(psi), self.width), np.float32)
        features[:, :-1] = psi
        return features, row_dots(psi, psi) + np.abs(coordinates[:, 0])
