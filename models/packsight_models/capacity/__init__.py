"""Capacity: the evidence of single charges, and its pooling over time."""
