"""The one object that an estimator holds. It builds, grows and stores a search.

index.py           `Index`: from `settings.py` to one of these searches
  row_search.py    keeps the rows, for `_exact` or `_approximate`, each once (duplicates.py)
  mapped.py        the same after a map of the rows, for the metrics of metrics.py
  delegated.py     scikit-learn, for all other metrics
  (`_approximate.estimated`, which keeps only sketches)
migration.py       opens older stored formats
"""
