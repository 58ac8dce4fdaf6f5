"""Deciding: which search, and at what sizes."""
