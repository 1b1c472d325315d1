"""Capacity from a partial charge, by models that are trained on labelled charges."""
