"""The one object that an estimator holds. It alone knows a row's number.

index.py          `Index`: queries, adding and removing rows, over a few segments
  building.py     from `settings.py` to the first segment's search
  segment.py      some rows, which of them are live, and a search that sees equal ones once
                  (duplicates.py). The search is from `_exact`, `_approximate` or delegated.py
  mapped.py       maps a segment's queries, and verifies the distances that the map has blurred
pairwise.py       all distances between two sets of rows, which needs no index
storing.py        an index as plain values
"""
