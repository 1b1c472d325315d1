"""The service's settings and its Dask cluster."""
