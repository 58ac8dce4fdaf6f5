"""Stored searches of format 1, in the terms of today's. docs/formats.md says what changes."""

from dataclasses import replace

import numpy as np

from lpsketch._core.types import State
from lpsketch._planning import schedule
from lpsketch._planning.planner import exact_index, longest_list
from lpsketch._planning.sample import n_judged
from lpsketch._planning.settings import Settings, minkowski_norm
from lpsketch._search.cells import Cells
from lpsketch._search.plans import Schedule, ShortlistPlan
from lpsketch._search.sketches import ENCODERS, Sketches

# About what numba saves a query on images. Format 1 does not record it.
SAVING = 4e-5


def upgraded(state: State) -> State:
    if "planned_stretch" not in state or state["kind"] == "estimated":
        return state
    settings, old = Settings(**state["settings"]), state["search"]
    if state["kind"] == "delegated":
        norm = minkowski_norm(settings.delegate["metric"], settings.delegate["metric_params"])
        if norm is None:
            return state
        settings = replace(settings, route="exact", p=norm.p, weights=norm.weights, delegate={})
    index, exact_costs = exact_index(old["stored"], settings)
    if state["kind"] == "shortlist":
        plan, sketches = _shortlists(
            old, settings, longest_list(index.stored, settings.p, exact_costs)
        )
        index = replace(index, n_indexed=len(sketches.prints), plan=plan, sketches=sketches)
    return state | {"settings": vars(settings), "kind": "rows", "search": index.state()}


def _shortlists(old: State, settings: Settings, longest: int) -> tuple[ShortlistPlan, Sketches]:
    """A first attempt includes the list that format 1 gave, so an answer can only improve."""
    coded, n_visits = old["coded"], 0
    encoder, table = coded["encoder"], coded["codes"][:]
    n_components = encoder.get("n_components") or 0
    if encoder["kind"] == "combined":
        # Of its two bases, that for p = 2 does better alone, as the list can now grow.
        own, encoder = encoder["own"], encoder["euclidean"]
        table = table[:, len(own["signs"]) + 1 :]
        n_components = -(-len(encoder["signs"]) // (own["p"] - 1))
    if old["cells"]:
        router = np.array(old["cells"]["router"])
        cells = Cells.of(table, old["cells"]["labels"], router)
        n_visits = cells.enough_for(old["cells"]["reach"])
    else:
        cells = Cells.of(table)
    size, target = max(old["sizes"].values()), settings.target_recall
    if settings.n_candidates:
        start = Schedule(1, old["sizes"][settings.n_neighbors], 0, saving=SAVING)
    else:
        judged = min(n_judged(settings, len(table)), settings.n_neighbors + 1)
        start = Schedule(judged, size, n_visits, schedule.spare_for(target), longest, SAVING)
    decoded = ENCODERS[encoder["kind"]].from_state(encoder)
    start, rescorer = start._replace(recall=old["measured_recall"]), coded["rescorer"]
    n_cells = len(cells) if old["cells"] else 0
    plan = ShortlistPlan(
        encoder, n_components or decoded.n_components, n_cells, start, rescorer, settings.seed
    )
    return plan, Sketches(decoded, cells, coded["prints"][:], rescorer, coded["sketches"])
