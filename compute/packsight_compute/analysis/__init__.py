"""The fleet analysis: from stored telemetry to stored results."""
