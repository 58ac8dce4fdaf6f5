"""Exact search: score a lower bound, and refine every row that it cannot exclude.

search.py        `ExactSearch`: the one loop, which refines the candidates of a `Pruner` (pruner.py)
  choice.py      which index to build, and when; costs.py has the figures
  refine.py      true distances
  scan/          the pruners that need no index
  table/         many dense rows, by 4-bit codes in clusters (clustering.py)
  bytes/         the same at p = 2, by 8-bit codes. Learned sketches share its index.
  bits/          sets, by a bitmap for each column
  tree/          few columns, by a k-d tree
plain.py         `PlainSearch`, which answers in its place without numba
all_pairs.py     every distance in a tile, for `pairwise_distances`
"""
