"""Each back end as the tests see it: arguments go to its device, and answers must come back from there."""

import dataclasses
import functools
import importlib.util
import sys
import types
import warnings

import array_api_strict
import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx


class Host:
    name = "numpy"

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def put(self, value):
        """A NumPy array or a SciPy matrix on this back end. Anything else is left as it is."""
        return value

    def get(self, array):
        assert isinstance(array, np.ndarray)
        return array

    def call(self, function, *arguments, **keywords):
        arguments = [self.put(value) for value in arguments]
        return function(*arguments, **{name: self.put(value) for name, value in keywords.items()})

    def fetch(self, value):
        """A result, with each of its arrays checked to be on this back end and brought to the host."""
        if dataclasses.is_dataclass(value):
            return dataclasses.replace(value, **{name: self.fetch(item) for name, item in vars(value).items()})
        if isinstance(value, gx.wcp.Certificate):
            return gx.wcp.Certificate(*map(self.get, value))
        return self.get(value) if hasattr(value, "shape") else value

    def operator(self, A):
        """A matrix that shows only its products, which it takes and gives on this back end."""
        return types.SimpleNamespace(
            shape=A.shape, matvec=lambda v: self.put(A @ self.get(v)), rmatvec=lambda v: self.put(A.T @ self.get(v))
        )

    def blls(self, *arguments, **keywords):
        return self.fetch(self.call(gx.blls.solve, *arguments, **keywords))

    def sllsb(self, *arguments, **keywords):
        return self.fetch(self.call(gx.sllsb.solve, *arguments, **keywords))

    def clls(self, *arguments, **keywords):
        return self.fetch(self.call(gx.clls.solve, *arguments, **keywords))

    def sbls(self, *arguments, **keywords):
        return self.fetch(self.call(gx.sbls.solve, *arguments, **keywords))

    def wcp(self, *arguments, **keywords):
        return self.fetch(self.call(gx.wcp.solve, *arguments, **keywords))

    def factorize(self, H, A, C=None, **keywords):
        return self.call(gx.sbls.factorize, H, A, C, **keywords)

    def solve(self, factors, rhs):
        return self.get(factors.solve(self.put(rhs)))


class Strict(Host):
    """Only what the standard allows, on a device from which NumPy and SciPy cannot read."""

    name = "strict"
    device = array_api_strict.Device("device1")

    def put(self, value):
        if sp.issparse(value):  # a SciPy matrix has no namespace, but a storage scheme has that of its values
            entries = value.tocoo()
            return self.call(gx.matrix, "coordinate", value.shape, entries.data, row=entries.row, col=entries.col)
        return self.array(value) if isinstance(value, np.ndarray) else value

    def array(self, value):
        return array_api_strict.asarray(value, device=self.device)

    def get(self, array):
        assert array.device == self.device
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))


class Torch(Strict):
    """Dense and sparse tensors."""

    name = "torch"

    def __enter__(self):
        self.torch = pytest.importorskip("torch", reason="PyTorch is not installed; `ci/test --all` installs it")
        self.torch.set_num_threads(1)
        return self

    def put(self, value):
        if not sp.issparse(value):
            return super().put(value)
        csr = sp.csr_array(value)
        with warnings.catch_warnings(action="ignore"):  # they are new
            arrays = map(self.array, (csr.indptr, csr.indices, csr.data))
            return self.torch.sparse_csr_tensor(*arrays, csr.shape, check_invariants=False)

    def array(self, value):
        return self.torch.asarray(value.copy())

    def get(self, array):
        assert isinstance(array, self.torch.Tensor)
        return array.numpy()


class Dpnp(Strict):
    """Intel's, on a SYCL device. `ci/dpnp` installs it, and only `--backend dpnp` asks for it."""

    name = "dpnp"

    def __enter__(self):
        self.dpnp = importlib.import_module("dpnp")
        return self

    def array(self, value):
        return self.dpnp.asarray(value)

    def get(self, array):
        return array.asnumpy()


class Cupy(Host):
    name = "cupy"
    with_cudss = True

    def __enter__(self):
        if not has_gpu():
            pytest.skip("there is no GPU, or no CuPy; `ci/gpu host` runs these without one")
        import cupy

        from galahad_xp.backends.factorizations import cudss

        self._patch = pytest.MonkeyPatch()
        if not self.with_cudss:
            self._patch.setitem(cudss._faults, cupy.cuda.Device().id, "cuDSS failed: it is not installed")
        return self

    def __exit__(self, *exception):
        self._patch.undo()

    def put(self, value):
        import cupy
        import cupyx.scipy.sparse

        if sp.issparse(value):
            return cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(value))
        return cupy.asarray(value) if isinstance(value, np.ndarray) else value

    def get(self, array):
        return array.get()


class CupyAlone(Cupy):
    """Without cuDSS."""

    name = "cupy_alone"
    with_cudss = False


def hostcuda():
    """For a test that counts what a GPU would be sent, or breaks a library."""
    return sys.modules.get("support.hostcuda") or pytest.skip("this needs the CuPy of `ci/gpu host`")


@functools.cache
def has_gpu():
    return importlib.util.find_spec("cupy") is not None and importlib.import_module("cupy").cuda.is_available()


BACKENDS = {backend.name: backend for backend in (Host, Strict, Torch, Dpnp, Cupy, CupyAlone)}
