"""The on-board agent. Its command line and its config file are its interface."""
