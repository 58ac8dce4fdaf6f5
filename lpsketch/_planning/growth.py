"""Checking that a search which has grown still reaches its target."""

from dataclasses import replace
from math import log

import numpy as np

from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._search import recall
from lpsketch._search.settings import Settings
from lpsketch._search.shortlist import ShortlistSearch

# An audit searches the new rows exactly, as the encoder may rank all of them badly, and the
# old ones by a shortlist this many times as long. It trusts the neighbours that it finds if
# they all but fit in the first half of that length.
AUDIT_LENGTH = 4
# New rows crowd the old ones' shortlists slowly, so those are audited at steps of this growth.
GROWTH_STEP = 1.25


def audited(
    search: ShortlistSearch, settings: Settings, first_new: int, planned_rows: int, runner: Runner
) -> ShortlistSearch:
    """Lengthen the shortlists, if newly sketched rows or the tuning rows now need it."""
    count, target, n_rows = search.n_neighbors, search.target_recall, len(search.coded)
    size = search.size(count, runner)
    if n_rows == first_new or search.is_exact_at(size):
        return search
    audits = [_ranks(search, _new_rows(first_new, n_rows, settings), max(first_new, 1), runner)]
    before, now = (int(log(max(n / planned_rows, 1), GROWTH_STEP)) for n in (first_new, n_rows))
    if now > before:
        audits.append(_ranks(search, search.tuning_rows, n_rows, runner))
    needed = max(recall.needed_size(ranks, count, target, n_rows) for ranks in audits)
    tuned = recall.needed_size(search.ranks, count, target, n_rows)
    search = replace(search, stretch=max(search.stretch, needed / tuned))
    share = min(recall.recall_at(ranks, count, search.size(count, runner)) for ranks in audits)
    return replace(search, measured_recall=share)


def _new_rows(first_new: int, n_rows: int, settings: Settings) -> Array:
    """A sample of the new rows, made up with the latest old ones if they are few."""
    # Too few rows could show the target only with a needlessly long shortlist.
    start = max(0, min(first_new, n_rows - recall.FEWEST_SAMPLED))
    drawn = np.random.RandomState(settings.seed).permutation(n_rows - start)
    count = max(recall.sample_size(n_rows, settings) // 2, recall.FEWEST_SAMPLED)
    return start + np.sort(drawn[:count])


def _ranks(search: ShortlistSearch, indices: Array, n_old: int, runner: Runner) -> Array:
    """The ranks of the true neighbours of these rows."""
    count, coded = search.n_neighbors, search.coded
    length = AUDIT_LENGTH * search.size(count, runner)
    depth = recall.shallow_depth(count)
    longer = replace(search, coded=coded.first(n_old), n_candidates=length)
    ranks = coded.ranks(recall.Sample.of(longer, indices, depth, runner), runner)
    if recall.recall_at(ranks, count, length // 2) >= search.target_recall:
        return ranks
    return coded.ranks(recall.Sample.of(search.exact, indices, depth, runner), runner)
