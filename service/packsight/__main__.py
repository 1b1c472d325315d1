"""Run the command line as `python -m packsight`."""

from packsight.cli import main

if __name__ == "__main__":
    main()
