"""The metrics that we search ourselves. A search asks its `Metric`, and knows no formula.

base.py             `Metric`: all that a search or an index may ask
  minkowski.py      sums of powers at any p, scanned by power_bounds.py
    euclidean.py    p = 2 of weighted rows, of places on a sphere, and squared
    angles.py       p = 2 of rows at unit length (unit_rows.py)
    mahalanobis.py  p = 2 of whitened rows
  sums.py           one sum over the columns divided by another, scanned by ratio_bounds.py
    sets.py         the same, of booleans
bound.py            what a scan asks of those bounds
overflow.py         the check for neighbours that a difference beyond float64 would hide
names.py            the table from scikit-learn's names to these classes
"""
