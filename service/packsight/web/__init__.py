"""The HTTP service: authentication, the sign-in page and the API."""
