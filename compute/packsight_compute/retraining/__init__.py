"""Retrain a pack type's capacity models, and preview what a version would change."""
