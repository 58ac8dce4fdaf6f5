"""Exact search: score a lower bound, and refine every row that it cannot exclude.

    protocol.py          `Search`, which all searches follow, here and in the packages above
    choice.py            `ExactSearch` has a scan and, once it is repaid, the cheapest index
      scan.py            all allowed rows, by products or directly (bounded_scan.py)
        lonely.py        sparse queries that share a column with few rows
      table_scan.py      many dense rows, by 4-bit codes (table_index.py, codes.py, clustering.py)
      byte_scan.py       the same at p = 2, by 8-bit codes of principal components (components.py,
                         byte_codes.py); learned sketches share its byte_index.py
      bit_scan.py        sets, by a bitmap for each column
      tree.py            few columns, by a k-d tree; library_tree.py stands in without numba, and
                         settles its ties by tree_walk.py
    blocks.py            runs each of those on blocks of queries
    refine.py            true distances, kept in the collectors of pairs.py
    all_pairs.py         every distance, for `lp_distances`
    costs.py             the figures that the choice rests on

Every search gives the same answers, as they all end in the same refinement.
"""
