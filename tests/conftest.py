import os

import pytest
from hypothesis import HealthCheck, Phase, settings

from support.backends import BACKENDS


@pytest.fixture(params=BACKENDS)
def on(request):
    """The back end under test. `on.blls(...)` and the like take and return NumPy arrays, but solve there."""
    return BACKENDS[request.param]()


# HYPOTHESIS_PROFILE=long draws many more problems, and new ones each time. Shrinking a seed gains nothing.
_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, derandomize=True, phases=[Phase.generate], **_common)
settings.register_profile("long", max_examples=3000, phases=[Phase.generate], **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
