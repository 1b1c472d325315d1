"""Compare the cells of a pack with each other (docs/methods/cells.md)."""
