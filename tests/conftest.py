import collections
import os
import random

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

from galahad_xp.backends.detect import HOST
from support.backends import BACKENDS, Cupy, CupyAlone, has_gpu, hostcuda

os.environ["CUPY_PYLOPS"] = "0"  # or PyLops imports parts of CuPy that warn, and no test is collected


@pytest.fixture(params=BACKENDS)
def on(request):
    """The back end under test. `on.blls(...)` and the like take and return NumPy arrays, but solve there."""
    with BACKENDS[request.param]() as backend:
        yield backend


@pytest.fixture(params=[CupyAlone, Cupy], ids=["splu", "cudss"])
def gpu(request):
    with request.param() as backend:
        yield backend


@pytest.fixture
def cudss():
    with Cupy() as backend:
        yield backend


@pytest.fixture
def traffic():
    """See `hostcuda.device.COUNT`."""
    hostcuda().COUNT.clear()
    return hostcuda().COUNT


@pytest.fixture
def portable(monkeypatch):
    """Without the compiled active set and the fused step."""
    for name in ("active_set", "stepper"):
        monkeypatch.setattr(HOST, name, None)
        if has_gpu():
            monkeypatch.setattr(f"galahad_xp.backends.cupy.CupyBackend.{name}", None)


def pytest_addoption(parser):
    parser.addoption("--every-combination", action="store_true", help="thin out no test on any back end")
    parser.addoption("--backend", choices=BACKENDS, help="run the tests that take a back end on this one alone")


def values_of(item):
    """Those of its parameters, with each option of a dict counted by itself."""
    values = set()
    for name, value in item.callspec.params.items():
        parts = value.items() if isinstance(value, dict) else [(None, value)]
        values.update((name, key, repr(part)) for key, part in parts)
    return values


def spared(grid, backend):
    """A fixed three quarters of a grid. The strict namespace still sees each value of each parameter."""
    chosen = random.Random(backend).sample(grid, 3 * len(grid) // 4)
    seen = set().union(*map(values_of, set(grid) - set(chosen)))
    for item in chosen:
        if backend == "strict" and not values_of(item) <= seen:
            seen |= values_of(item)
        else:
            yield item


def pytest_collection_modifyitems(config, items):
    """NumPy and CuPy with cuDSS run everything. The rest run about a quarter of a large grid."""
    grids, left_out = collections.defaultdict(list), set()
    chosen, thin = config.getoption("--backend"), not config.getoption("--every-combination")
    for item in items:
        backend = getattr(item, "callspec", None) and item.callspec.params.get("on")
        if backend and chosen != backend and (chosen or backend == "dpnp" or ("cupy" in backend and not has_gpu())):
            left_out.add(item)
        elif thin and backend and backend not in ("numpy", "cupy"):
            grids[item.function, backend].append(item)
    for (_, backend), grid in grids.items():
        if len(grid) >= 16:
            left_out.update(spared(grid, backend))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


# HYPOTHESIS_PROFILE=long draws many more problems, and new ones each time. Shrinking a seed gains nothing.
_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=100, derandomize=True, phases=[Phase.generate], **_common)
settings.register_profile("long", max_examples=3000, phases=[Phase.generate], **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
# Hypothesis also draws constants from the modules loaded so far, which differ between runs and would undo the seed.
providers.is_local_module_file = lambda path: False
