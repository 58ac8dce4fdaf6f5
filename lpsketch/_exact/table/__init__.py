"""The table scan (pruner.py), of an index.py that holds 4-bit codes.py."""
