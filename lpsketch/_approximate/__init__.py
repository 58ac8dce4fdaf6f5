"""Approximate search: score an estimate from sketches, and refine only a shortlist.

Searching:

    search.py      `ShortlistSearch`: a query, from top to bottom
      shortlists.py  what it asks of its sketches, which are in learned.py or projected.py
      witnesses.py   refining a list, and checking it
    estimated.py   `EstimatedSearch`, which keeps sketches and no rows (sketched.py)
      sketch_scan.py  all rows, under an estimator that is one product (estimate_bound.py)
      rescoring.py    shortlists, under the others; shrinking.py has the prior of "shrunk"
    matching.py    the rows that equal a query, which both must put first

Choosing sizes, in `fit`:

    tuning.py      builds either search from `options.py`: it picks a sketch, and then its sizes
      candidates.py  the sketches that it picks among
      sample.py      training rows that stand in for queries, and a pool that stands in for all rows
"""
