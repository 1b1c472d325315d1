"""Prepare field telemetry for the estimators: gaps, episodes and the equivalent cell."""
