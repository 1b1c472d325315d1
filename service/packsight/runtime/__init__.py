"""The service's processes: starting them, supervising them and their logs."""
