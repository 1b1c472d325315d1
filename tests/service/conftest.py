"""A client for the web application, which runs in the test's own process."""

import pytest
from starlette.testclient import TestClient

from benchmarks.running import token_for
from packsight.web.app import create_app
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.settings import Settings


@pytest.fixture
def client(store):
    """Make clients: `client("viewer")` in a role, `client(token=...)`, or `client()` for a stranger.

    Further keywords are settings, and give that client an application of its own.
    """
    default_app = create_app(store, Settings())

    def make_client(role=None, token=None, **settings):
        if role:
            token = token_for(store, Role(role))
        app = create_app(store, Settings(**settings)) if settings else default_app
        headers = {"authorization": f"Bearer {token}"} if token else {}
        return TestClient(app, "http://127.0.0.1", headers=headers, follow_redirects=False)

    return make_client
