"""Whether tuning is likely to pay, judged before any of its cost is spent."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._planning import costs, encoders
from lpsketch._search import recall
from lpsketch._search.codes import CodedRows
from lpsketch._search.exact import ExactSearch
from lpsketch._search.settings import Settings

# `fit` cannot know how many queries will come. Sketches must repay their tuning within
# this many for each stored row, as in a usual split for testing.
QUERIES_A_ROW = 0.25
# The share of exact search's cost that a sketch must beat, since the model is rough.
WORTHWHILE = 0.6
# Tuning that costs under this share of those queries may fail without much harm.
HARMLESS = 0.1
PILOT_ROWS, PILOT_QUERIES, PILOT_NEIGHBOURS, PILOT_WIDTH = 1200, 64, 5, 48
# In a pilot at p = 4, real dense data has nine tenths of its neighbours in the first 1 to 3%
# of the rows, and noise needs over 15%.
HOPELESS_SHARE = 0.06


def objection(exact: ExactSearch, settings: Settings, runner: Runner) -> str | None:
    """Why exact search should be chosen without tuning, if it should."""
    rows, count = exact.stored, settings.n_neighbors
    cheap = "it is cheap here, and sketches would not repay their tuning"
    if len(rows) < max(8 * count, 4 * PILOT_QUERIES) or not exact.encoder.expands:
        return cheap
    exact_cost = costs.exact_query(rows, exact.encoder, count)
    hoped = costs.shortlist_query(rows, settings.p, encoders.LEARNED_WIDTHS[1], 4 * count)
    products = recall.sample_size(len(rows), settings) * exact_cost
    products += encoders.learning_cost(rows, settings)
    # What tuning adds to each of the expected queries.
    tuning = (costs.TUNING_START + costs.TUNING_OVERHEAD * products) / (QUERIES_A_ROW * len(rows))
    if hoped + tuning > WORTHWHILE * exact_cost:
        return cheap
    if tuning > HARMLESS * exact_cost and not _pilot_passes(rows, settings, runner):
        return "a first trial found too little structure for a sketch to use"
    return None


def _pilot_passes(rows: Rows, settings: Settings, runner: Runner) -> bool:
    """Whether, among a few rows, a learned encoder ranks most true neighbours early."""
    rng, p = np.random.RandomState(settings.seed), settings.p
    affordable = max(4 * PILOT_QUERIES, int(encoders.BASIS_BYTES / (8 * rows.values_per_row)))
    few = Rows(rows.take(rng.permutation(len(rows))[: min(PILOT_ROWS, affordable)]))
    exact = ExactSearch(few, p, may_cache=False)
    # Among so few rows, a whole cluster would pass for copies.
    queries = np.arange(PILOT_QUERIES)
    sample = recall.Sample.of(exact, queries, PILOT_NEIGHBOURS, runner, most_copies=0)
    taught = few[-encoders.basis_rows(few, p) :]
    for order in sorted({p, 2}, reverse=True):
        encoder = LearnedEncoder.of(few, taught, order, -(-PILOT_WIDTH // (order - 1)), rng)
        ranks = CodedRows.of(few, encoder, None, runner).ranks(sample, runner)
        if np.quantile(ranks, 0.9) <= HOPELESS_SHARE * len(few):
            return True
    return False
