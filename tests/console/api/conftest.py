import itertools

import pytest

from tests.console.api.serving import Served

_NAMES = (f"user{n}" for n in itertools.count())


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """One server for many tests, each of which has users of its own."""
    server = Served(tmp_path_factory.mktemp("served"))
    server.configure("  single: {copies: 1, digest: sha512}", "\nlevels:\n")
    server.configure("server: {largest_upload: 50MB}")
    with server:
        yield server


@pytest.fixture
def user(served):
    client = served.client(name := next(_NAMES))
    client.name = name
    return client
