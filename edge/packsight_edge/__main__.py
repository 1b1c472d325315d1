"""`python -m packsight_edge`."""

from packsight_edge.cli import main

main()
