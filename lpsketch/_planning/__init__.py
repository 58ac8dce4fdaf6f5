"""Deciding which search to build, and at what sizes. Costs are modelled, so two fits agree.

    index.py            what an estimator holds; plans again when rows are added
      planner.py        from settings.py to a search, in these steps:
        scans.py        the cheapest exact scan                      -> ExactPlan
        shortlists.py   whether sketches would be cheaper, by way of
          comparison.py   the cheapest of encoders.py, on a few rows -> ShortlistPlan
          schedule.py     where a shortlist must start, on all rows  -> Schedule
        estimates.py    instead, if no rows are kept

`_neighbors/arguments.py` has already turned the arguments into settings with a route.
costs.py prices the choices, and sample.py measures recall. The plans are plain data
(`_search/plans.py`), from which `_search` builds. migration.py opens older stored formats.
"""
