"""The estimators: validation, voting and graphs, over the one search."""
