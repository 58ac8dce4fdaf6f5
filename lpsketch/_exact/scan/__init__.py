"""The pruners that need no index.

full.py            the full scan: every row is a candidate
bounded.py         the product scan and the direct scan, which score every row by a bound.py
  power_bounds.py  for Minkowski distances; ratio_bounds.py, for the other metrics
  rare_columns.py  sparse queries that share a column with few rows
"""
