"""Field telemetry made ready for estimators: gaps, episodes, stretches and calibration."""
