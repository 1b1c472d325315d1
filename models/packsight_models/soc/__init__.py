"""State-of-charge estimators."""
