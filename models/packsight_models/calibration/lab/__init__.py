"""Fit a cell profile to laboratory recordings."""
