"""The paths that both the routes and the middleware must know."""

API_PREFIX = "/api/v1"

OPEN_PATHS = ("/healthz", "/sign-in")
"""The only paths that need neither a token nor a session."""

ENROLMENT_PATH = f"{API_PREFIX}/enrolment"
UPLOAD_PATHS = (f"{API_PREFIX}/uploads", f"{API_PREFIX}/uploads/held")
