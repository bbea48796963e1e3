import pytest

from support.backends import CudssDouble, CupyDouble


@pytest.fixture(params=[CupyDouble, CudssDouble], ids=["splu", "cudss"])
def double(request):
    with request.param() as backend:
        yield backend


@pytest.fixture
def cudss():
    with CudssDouble() as backend:
        yield backend
