"""Exact search: score a lower bound, and refine every row that it cannot exclude.

    search.py            `ExactSearch` chooses one of these methods and runs it on blocks of queries
      table_scan.py      many dense rows, by 4-bit codes (table_index.py, codes.py, clustering.py)
      tree.py            few columns, by a k-d tree; library_tree.py stands in without numba
      bounded_scan.py    the rest, sparse rows included, by products or the direct scan (bounds.py)
      full_scan.py       a few queries, or a tiny job: it refines every row
    refine.py            true distances, kept in the collectors of pairs.py
    all_pairs.py         every distance, for `lp_distances`
    costs.py             the figures that the choice rests on

Every method gives the same answers, as they all end in the same refinement.
"""
