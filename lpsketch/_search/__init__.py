"""Building the index that a plan describes, and answering queries from it.

A query scores cheap stand-ins for the rows, selects candidates, and verifies them:

    RowIndex            index.py         equal rows once (copies.py), and the newest rows
      ShortlistSearch   shortlist.py     scores sketches (cells.py); stops at a long enough list
      ExactSearch       bounded_scan.py  scores a lower bound; stops when no row is under the best
      TreeSearch        tree.py          the same, from a k-d tree
    EstimatedSearch     estimated.py     keeps sketches only, and scans them as ExactSearch does
    DelegatedSearch     delegated.py     scikit-learn, for other metrics

`kneighbors` cuts the queries into blocks (base.py) and calls `nearest` on each, which is the
function to read. verify.py gives true distances. Sizes come from plans.py, as plain data.
"""
