"""Capacity from a piece of a charge, by models that are trained on labelled charges."""
