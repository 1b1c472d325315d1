"""The HTTP service: its gate, its sign-in page and its API."""
