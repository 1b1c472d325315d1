"""Start and supervise the service's processes, and set up their logs."""
