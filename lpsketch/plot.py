"""Displays of how well sketches, and each p, work on your data (extra `plot`)."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, MatrixLike
from lpsketch._exact.refine import true_distances
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._neighbors.cv import SketchKNeighborsClassifierCV, SketchKNeighborsRegressorCV
from lpsketch._neighbors.unsupervised import SketchNearestNeighbors, bare_search
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.pairing import random_pairs
from lpsketch._sketch.transformer import LpSketchTransformer, projector_of

__all__ = ["DistanceDisplay", "RecallDisplay", "TuningDisplay"]


def _axes(ax: Any) -> Any:
    return ax or checks.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


class DistanceDisplay:
    """Estimated against true distances, for random pairs of rows.

    Attributes
    ----------
    true, estimated : arrays of shape (n_pairs,)
        The distances.
    ax_, figure_, scatter_ : matplotlib objects
        What `plot` drew.
    """

    def __init__(self, true: Array, estimated: Array, *, name: str | None = None) -> None:
        self.true, self.estimated, self.name = true, estimated, name

    @classmethod
    def from_estimator(
        cls,
        transformer: LpSketchTransformer,
        X: MatrixLike,
        *,
        estimator: str = "auto",
        n_pairs: int = 1000,
        random_state: int | np.random.RandomState | None = 0,
        name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Sketch pairs of rows of `X` and plot them. An unfitted `transformer` is cloned."""
        checks.import_extra("matplotlib", "plot")
        is_transformer = isinstance(transformer, LpSketchTransformer)
        checks.require(is_transformer, "transformer", transformer, "an LpSketchTransformer")
        checks.check_count("n_pairs", n_pairs)
        metric = SketchedLpMetric.from_transformer(transformer, estimator=estimator)
        fitted = transformer if hasattr(transformer, "seed_") else clone(transformer).fit(X)
        rows = checks.validate_rows(fitted, X, reset=False, ensure_min_samples=2)
        first, second = random_pairs(rows.shape[0], n_pairs, checks.resolve_seed(random_state))
        order = Minkowski(int(metric.p))
        true = true_distances(Rows(rows), order, rows[second], Pairs(np.arange(len(first)), first))
        projector, runner = projector_of(fitted), Runner(fitted.n_jobs)
        estimated = metric.paired(*(projector.transform(rows[i], runner) for i in (first, second)))
        name = name or f"{estimator}, k = {fitted.n_components_}"
        return cls(true, estimated, name=name).plot(ax)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on `ax`, or on a new figure. `style` goes to `scatter`."""
        self.ax_ = _axes(ax)
        self.figure_ = self.ax_.figure
        style = {"s": 8, "alpha": 0.5, "label": self.name} | style
        self.scatter_ = self.ax_.scatter(self.true, self.estimated, **style)
        self.ax_.axline((self.true.min(),) * 2, slope=1, color="black", linewidth=0.8)
        self.ax_.set(xlabel="True distance", ylabel="Estimated distance")
        if style["label"]:
            self.ax_.legend()
        return self


class RecallDisplay:
    """The share of true neighbours found, against `n_components`.

    Attributes
    ----------
    n_components, recall : arrays of shape (n_sizes,)
        The curve.
    ax_, figure_, line_ : matplotlib objects
        What `plot` drew.
    """

    def __init__(self, n_components: Array, recall: Array, *, name: str | None = None) -> None:
        self.n_components, self.recall, self.name = n_components, recall, name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: MatrixLike,
        *,
        n_components: Sequence[int] = (8, 16, 32, 64, 128, 256),
        n_queries: int = 200,
        random_state: int | np.random.RandomState | None = 0,
        name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Fit the settings of a neighbours `estimator` at each k, and query held-out rows.

        Give it ``rerank=False`` or a fixed `n_candidates`. Otherwise it tunes its shortlist
        to `target_recall` at every k, and the curve is flat.
        """
        checks.import_extra("matplotlib", "plot")
        checks.check_count("n_queries", n_queries)
        search = bare_search(estimator)
        rows = checks.check_rows(X, ensure_min_samples=2)
        order = np.random.RandomState(checks.resolve_seed(random_state)).permutation(rows.shape[0])
        held_out, kept = np.split(order, [min(n_queries, len(order) // 2)])
        queries, rows = rows[held_out], rows[np.sort(kept)]
        exact = SketchNearestNeighbors(**search.get_params(deep=False))
        exact.set_params(rerank=True, target_recall=1.0).fit(rows)
        limits = exact.kneighbors(queries)[0][:, -1:]
        recall = []
        for k in n_components:
            found = search.set_params(n_components=k).fit(rows).kneighbors(queries)[1]
            if search.search_ != "sketch":
                raise ValueError(
                    "This estimator searches exactly whatever n_components is. Give it an even "
                    'p, metric="minkowski", algorithm="auto" and a target_recall below 1.'
                )
            which = np.repeat(np.arange(len(found)), found.shape[1])
            metric, pairs = search._index.metric, Pairs(which, found.ravel())
            true = metric.distances(true_distances(Rows(rows), metric, queries, pairs))
            # By distance, so that either of two tied rows counts.
            recall.append(np.mean(true.reshape(found.shape) <= limits * (1 + 1e-12)))
        return cls(np.array(n_components), np.array(recall), name=name).plot(ax)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on `ax`, or on a new figure. `style` goes to `plot`."""
        self.ax_ = _axes(ax)
        self.figure_ = self.ax_.figure
        style = {"marker": "o", "label": self.name} | style
        (self.line_,) = self.ax_.plot(self.n_components, self.recall, **style)
        self.ax_.set_xscale("log", base=2)
        self.ax_.xaxis.set_major_formatter("{x:g}")
        self.ax_.set(xlabel="n_components", ylabel="Recall", ylim=(0, 1.02))
        if style["label"]:
            self.ax_.legend()
        return self


class TuningDisplay:
    """Score against p, with a line for each m.

    The values of p are evenly spaced, in rising order, so that infinity has a place.

    Attributes
    ----------
    p, n_neighbors : arrays of shape (n_orders,) and (n_lines,)
        The settings.
    scores : array of shape (n_lines, n_orders)
        The curves.
    ax_, figure_, lines_ : matplotlib objects
        What `plot` drew.
    """

    def __init__(
        self, p: ArrayLike, n_neighbors: ArrayLike, scores: ArrayLike, *, score_name: str = "Score"
    ) -> None:
        self.p, self.n_neighbors, self.scores = map(np.asarray, (p, n_neighbors, scores))
        self.score_name = score_name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: MatrixLike | None = None,
        y: ArrayLike | None = None,
        *,
        weights: Any = "best",
        ax: Any = None,
    ) -> Self:
        """Plot the scores of a `SketchKNeighborsClassifierCV` or `SketchKNeighborsRegressorCV`.

        Given `X` and `y`, it fits a clone. Otherwise `estimator` must be fitted. `weights` is
        the weighting to show: by default, that of `best_params_`.
        """
        checks.import_extra("matplotlib", "plot")
        tunes = isinstance(estimator, SketchKNeighborsClassifierCV | SketchKNeighborsRegressorCV)
        wanted = "a SketchKNeighborsClassifierCV or SketchKNeighborsRegressorCV"
        checks.require(tunes, "estimator", estimator, wanted)
        fitted = estimator if X is None else clone(estimator).fit(X, y)
        check_is_fitted(fitted, msg="This %(name)s is not fitted. Fit it, or pass X and y.")
        results = fitted.cv_results_
        chosen = fitted.best_params_["weights"] if weights == "best" else weights
        scores = {
            (setting["n_neighbors"], setting.get("p")): score
            for setting, score in zip(results["params"], results["mean_test_score"], strict=True)
            if setting["weights"] == chosen
        }
        checks.require(scores, "weights", weights, '"best", or a weighting that was tried')
        if any(p is None for _, p in scores):
            raise ValueError(
                "p=None has no place on the axis. Give the estimator numbers for p, and a metric "
                "that has one."
            )
        counts, orders = (sorted(set(values)) for values in zip(*scores, strict=True))
        table = [[scores[m, p] for p in orders] for m in counts]
        of_regressor = "neg_mean_squared_error" if fitted.cv is None else "R²"
        name = fitted.scoring or ("accuracy" if is_classifier(fitted) else of_regressor)
        name = name.replace("neg_", "negative_") if isinstance(name, str) else "score"
        label = ("Leave-one-out " if fitted.cv is None else "Mean test ") + name.replace("_", " ")
        return cls(orders, counts, table, score_name=label).plot(ax)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw on `ax`, or on a new figure. `style` goes to `plot`."""
        self.ax_ = _axes(ax)
        self.figure_ = self.ax_.figure
        order, places = np.argsort(self.p), np.arange(len(self.p))
        self.lines_ = [
            self.ax_.plot(places, scores[order], **{"marker": "o", "label": f"m = {m}"} | style)[0]
            for m, scores in zip(self.n_neighbors, self.scores, strict=True)
        ]
        self.ax_.set_xticks(places, ["∞" if np.isinf(p) else f"{p:g}" for p in self.p[order]])
        self.ax_.set(xlabel="p", ylabel=self.score_name)
        self.ax_.legend()
        return self
