"""Whole-fleet tasks that an operator starts: model decisions, simulation and verification."""
