"""The bit scan."""
