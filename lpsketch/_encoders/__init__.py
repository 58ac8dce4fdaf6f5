"""Rows or sketches to the stand-ins that a search scores.

`bounds` and `estimate` give scores that are never above the truth, for searches that must miss
nothing. `learned` and `random` give scores that only rank, for shortlists.
"""
