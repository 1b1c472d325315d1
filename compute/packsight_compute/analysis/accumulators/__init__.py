"""Accumulators, each of which sums up one aspect of a vehicle's history, block by block.

An accumulator keeps all that it carries between blocks in `state`, a dataclass that the checkpoint saves.
Its other attributes are fixed when it is made. See docs/reference/analysis.md.
"""
