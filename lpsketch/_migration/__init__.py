"""Opening what earlier releases have stored. Nothing else knows of older formats.

indexes.py         an index of format 4, as today's objects
formats_1_to_3.py  an older one, in the terms of format 4
"""

import warnings
from typing import Any

from lpsketch._core.threads import Runner
from lpsketch._core.types import State
from lpsketch._index.storing import state_of
from lpsketch._migration.indexes import basis_from, opened
from lpsketch._neighbors.outliers import SketchLocalOutlierFactor
from lpsketch._sketch.transformer import LpSketchTransformer

# An outlier factor's densities may come from wrong neighbours under these metrics.
MENDED_IN_FORMAT_5 = "hamming", "canberra", "braycurtis"


def restore(model: Any, attributes: State) -> None:
    """From the attributes of formats 1 to 4."""
    attributes.pop("recall_", None)  # the index has it too
    if isinstance(model, LpSketchTransformer):
        _upgrade_transformer(attributes)
    if "_source" in attributes:
        attributes["_source"] = state_of(opened(attributes["_source"]), Runner())
    if "_shards" in attributes:
        shards = attributes["_shards"]
        attributes["_shards"] = [{"stored_as": "Shard", "version": 0, "fields": s} for s in shards]
    model._restore(attributes)

    metric = attributes.get("effective_metric_")
    if isinstance(model, SketchLocalOutlierFactor) and metric in MENDED_IN_FORMAT_5:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # `fit` gave them
            model._finish_fit(model._index.rows()[:1])


def _upgrade_transformer(attributes: State) -> None:
    if "dtype" not in attributes:
        attributes.setdefault("scalar_type", "float64")
    if "seed_" in attributes:  # the projection was always named
        attributes["projection_"] = attributes["projection"]
    if learned := attributes.get("_learned"):
        learned["basis"] = basis_from(learned["basis"])
