import pytest
from starlette.testclient import TestClient

from benchmarks.running import token_for
from packsight.web.app import create_app
from packsight_compute.auth.callers import Role
from packsight_compute.runtime.settings import Settings


@pytest.fixture
def client(store):
    """The application in this process, as `client(role)`, `client(token=...)`, or nobody."""

    def make(role=None, token=None, **settings):
        token = token_for(store, Role(role)) if role else token
        app = create_app(store, Settings(**settings)) if settings else usual
        headers = {"authorization": f"Bearer {token}"} if token else {}
        return TestClient(app, "http://127.0.0.1", headers=headers, follow_redirects=False)

    usual = create_app(store, Settings())
    return make
