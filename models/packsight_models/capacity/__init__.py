"""Estimate capacity: the evidence of single charges, and its fusion over time (docs/methods/capacity.md)."""
