"""The SoC estimators that are light enough to run on a vehicle."""
