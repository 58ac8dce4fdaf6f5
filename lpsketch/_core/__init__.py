"""What most packages use: rows, norms, threads, checks and storage."""
