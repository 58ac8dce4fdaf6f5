"""Sketching and search over Dask arrays (extra `dask`). Dask does all scheduling and recovery."""

from lpsketch._core.checks import import_extra

import_extra("dask.array", "dask")

from lpsketch.distributed._sharded import ShardedNeighbors  # noqa: E402
from lpsketch.distributed._sketching import sketch  # noqa: E402

__all__ = ["ShardedNeighbors", "sketch"]

# As for the top-level classes: no pickle may hold a private path.
ShardedNeighbors.__module__ = sketch.__module__ = __name__
