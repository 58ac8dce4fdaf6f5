"""Stored searches of format 1, in the terms of today's. docs/formats.md says what changes."""

from dataclasses import replace

import numpy as np

from lpsketch._core.types import State
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._planning import schedule
from lpsketch._planning.costs import Cost
from lpsketch._planning.planner import exact_index
from lpsketch._planning.settings import Settings, minkowski_norm
from lpsketch._search.cells import Cells
from lpsketch._search.plans import ShortlistPlan
from lpsketch._search.sketches import ENCODERS, Sketches

# Format 1 records neither. These are what tuning finds on images.
SAVING, CONTRAST = 4e-5, 0.045


def upgraded(state: State) -> State:
    if "planned_stretch" not in state or state["kind"] == "estimated":
        return state
    settings, old = Settings(**state["settings"]), state["search"]
    if state["kind"] == "delegated":
        norm = minkowski_norm(settings.delegate["metric"], settings.delegate["metric_params"])
        if norm is None:
            return state
        settings = replace(settings, route="exact", p=norm.p, weights=norm.weights, delegate={})
    index, exact_cost = exact_index(old["stored"], settings)
    if state["kind"] == "shortlist":
        plan, sketches = _shortlists(old, settings, exact_cost)
        index = replace(index, n_indexed=len(sketches.prints), plan=plan, sketches=sketches)
    return state | {"settings": vars(settings), "kind": "rows", "search": index.state()}


def _shortlists(old: State, settings: Settings, exact_cost: Cost) -> tuple[ShortlistPlan, Sketches]:
    """A first attempt includes the list that format 1 gave, so an answer can only improve."""
    coded, n_visits = old["coded"], 0
    encoder, table = coded["encoder"], coded["codes"][:]
    n_components, prints, second = encoder.get("n_components") or 0, coded["prints"][:], None
    if encoder["kind"] == "combined":
        own, encoder = LearnedEncoder.from_state(encoder["own"]), encoder["euclidean"]
        second, table = (
            Sketches(own, Cells.of(table[:, : own.width]), prints),
            table[:, own.width :],
        )
        n_components = own.n_components + encoder["n_components"] // (own.p - 1)
    if old["cells"]:
        router = np.array(old["cells"]["router"])
        cells = Cells.of(table, old["cells"]["labels"], router)
        n_visits = cells.enough_for(old["cells"]["reach"])
    else:
        cells = Cells.of(table)
    start, sizes = schedule.untuned(old["stored"], settings, exact_cost, SAVING), old["sizes"]
    size = sizes[settings.n_neighbors] if settings.n_candidates else max(sizes.values())
    start = start._replace(
        size=size, n_visits=n_visits, contrast=CONTRAST * (not settings.n_candidates)
    )
    decoded = ENCODERS[encoder["kind"]].from_state(encoder)
    start, rescorer = start._replace(recall=old["measured_recall"]), coded["rescorer"]
    n_cells = len(cells) if old["cells"] else 0
    plan = ShortlistPlan(
        encoder, n_components or decoded.n_components, n_cells, start, rescorer, settings.seed
    )
    return plan, Sketches(decoded, cells, prints, rescorer, coded["sketches"], second)
