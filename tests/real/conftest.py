import pytest

from tests.support.processes import bundled_server


@pytest.fixture(scope="session")
def bundled():
    with bundled_server("--dtype", "float32", "--kv-tokens", 4096) as server:
        yield server
