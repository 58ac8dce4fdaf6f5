"""The lowest layer: rows, powers, projections, threads, checks and storage."""
