"""The parts of `lpsketch.distributed`. Dask does all scheduling and recovery."""
