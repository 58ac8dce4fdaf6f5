"""The estimators: validation, votes and graphs, over the one index.

    fit         base.py `_fit` -> arguments.py `read_settings` -> `_index.index.Index.build`
    kneighbors  queries.py -> `Index.kneighbors`, whose searches `_index/__init__.py` draws

supervised.py adds targets to these, and each estimator's file adds its own answers.
"""
