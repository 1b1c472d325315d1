"""Fleet analysis on Dask, and queries over its results."""
