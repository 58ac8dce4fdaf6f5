"""The estimators: validation, votes and graphs, over the one index.

    fit         base.py `_fit` -> arguments.py `read_settings` -> `_index.index.Index.of`
    kneighbors  queries.py -> sources.py -> `Index.nearest` -> `Segment.pairs` -> a search

supervised.py adds targets to these, and each estimator's file adds its own answers.
scoring.py and grid.py serve cv.py, and donors.py serves imputer.py.
"""
