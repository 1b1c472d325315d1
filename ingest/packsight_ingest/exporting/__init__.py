"""Give stored telemetry back, as files or as xarray datasets."""
