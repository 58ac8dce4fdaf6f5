"""The estimators: validation, voting and graphs, over the one search.

    fit         base.py `_fit` -> arguments.py `read_settings` -> `_planning.index.Index.build`
    kneighbors  queries.py -> the index's search, which `_search/__init__.py` draws

supervised.py adds targets to these, and each estimator's file adds its own answers. Every public
query goes through `_queries`, then `_kneighbors` or `_within`, then `_search` and `_targets`. The
CV and sharded estimators replace some of those on a snapshot, and so reuse the votes and graphs.
"""
