"""Sketching and search over Dask arrays (extra `dask`)."""

from lpsketch._core.checks import import_extra

import_extra("dask.array", "dask")

from lpsketch._distributed.sharded import ShardedNeighbors  # noqa: E402
from lpsketch._distributed.sketching import sketch  # noqa: E402

__all__ = ["ShardedNeighbors", "sketch"]

# As for the top-level classes: no pickle may hold a private path.
ShardedNeighbors.__module__ = sketch.__module__ = __name__
