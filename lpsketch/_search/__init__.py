"""The one search: planning and tuning, the scan, selection and re-ranking."""
