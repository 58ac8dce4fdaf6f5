"""The 8-bit scan (pruner.py), of an index.py that holds each row's components.py."""
