"""Read and show laboratory data of single cells, for the commands that need no fleet."""
