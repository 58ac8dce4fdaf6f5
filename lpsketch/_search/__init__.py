"""Building the index that a plan describes, and answering queries from it.

A query scores cheap stand-ins for the rows, selects candidates, and verifies them:

    RowIndex           index.py         equal rows once (copies.py), the newest rows, and one of:
      ShortlistSearch  shortlist.py     scores sketches.py by cells.py; stops at a long enough list
      ExactSearch      exact.py         by its plan, either of:
        BoundedScan    bounded_scan.py  scores a lower bound; stops when no row is under the best
        TreeSearch     tree.py          the same, from a k-d tree
    EstimatedSearch    estimated.py     keeps sketches only, and is a BoundedScan of them
    DelegatedSearch    delegated.py     scikit-learn, for other metrics

`kneighbors` cuts the queries into blocks (base.py) and calls `nearest` on each, which is the
function to read. verify.py gives true distances. Sizes come from plans.py, as plain data.
"""
