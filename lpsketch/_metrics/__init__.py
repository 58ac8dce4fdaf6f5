"""The metrics that we search ourselves. They know nothing of how they are searched.

base.py             `Metric`: all that a search or an index may ask
  minkowski.py      sums of powers at any p
    euclidean.py    p = 2 of weighted rows, of places on a sphere, and squared
    angles.py       p = 2 of rows at unit length (unit_rows.py)
    mahalanobis.py  p = 2 of whitened rows
  sums.py           one sum over the columns divided by another
    sets.py         the same, of booleans
overflow.py         the check for neighbours that a difference beyond float64 would hide
names.py            the table from scikit-learn's names to these classes
"""
