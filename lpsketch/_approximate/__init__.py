"""Approximate search: score an estimate from sketches, and refine only a shortlist.

Searching:

    search.py      `ShortlistSearch`: a query, from top to bottom
      shortlists.py  what it asks of its sketches: learned.py, folded.py or projected.py
      witnesses.py   refining a list, and checking it
    estimated.py   `EstimatedSearch`, which keeps sketches and no rows (sketcher.py)
      sketch_scan.py  all rows, under an estimator that is one product (estimate_bound.py)
      rescoring.py    shortlists, under the others; shrinking.py has the prior of "shrunk"
    matching.py    the rows that equal a query, which both must put first

Choosing sizes, in `fit`:

    fitting.py     builds either search from `options.py`
      tuning.py      picks a learned sketch among those of candidates.py, and then its sizes
      subsample.py   picks the estimator of a random projection, from a few rows
      sample.py      training rows that stand in for queries, and a pool that stands in for all rows
"""
