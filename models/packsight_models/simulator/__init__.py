"""Simulate a fleet with a known truth, for the demo and for tests.

Unless a source is named, the constants in this package were chosen by judgement to look like real vehicles.
None was fitted to measurements. docs/methods/simulator.md says which assumptions the estimators share.
"""
