"""Approximate search: score an estimate from sketches, and refine only a shortlist.

Searching:

    search.py      `ShortlistSearch`: a query, from top to bottom
      quantized.py learned sketches in 4 bits and in clusters, for shortlists that grow
      flat.py      sketches in float32, for random projections and shortlists of a fixed length
      encoders.py  rows to the coordinates that those two score
    estimated.py   `EstimatedSearch`, which keeps sketches and no rows (sketched.py)
      sketch_scan.py  all rows, under an estimator that is one product (estimate_bound.py)
      rescoring.py    shortlists, under the others; shrinking.py has the prior of "shrunk"
    matching.py    the rows that equal a query, which both must put first

Choosing sizes, in `fit`:

    tuning.py      builds either search from `options.py`, and sets where a shortlist starts
      comparison.py  the cheapest encoder
      sample.py      training rows that stand in for queries
"""
