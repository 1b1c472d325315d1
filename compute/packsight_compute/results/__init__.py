"""What an analysis stores, and whether a stored result is still current."""
