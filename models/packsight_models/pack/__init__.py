"""The cells of a pack, compared with each other."""
