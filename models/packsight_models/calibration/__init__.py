"""Fit a cell profile to measurements, from the laboratory or from the field."""
