"""Accumulators, each of which sums up one aspect of a vehicle's history, block by block."""
