import pytest

from support.backends import BACKENDS


@pytest.fixture(params=BACKENDS)
def on(request):
    """The back end under test. `on.blls(...)` and the like take and return NumPy arrays, but solve there."""
    return BACKENDS[request.param]()
