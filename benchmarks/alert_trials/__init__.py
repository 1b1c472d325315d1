"""The parts of the alert benchmark: healthy logs, graded faults to add to them, and the scoring."""
