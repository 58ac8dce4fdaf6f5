"""Sketches: making them, and estimating distances from them."""
