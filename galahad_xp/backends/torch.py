"""The back end for PyTorch's tensors. Importing this imports PyTorch, so `detect` does it only on demand."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import array_api_compat.torch
import torch

from galahad_xp.backends.device.backend import DeviceBackend
from galahad_xp.backends.device.matrix import DeviceMatrix, Stored
from galahad_xp.backends.device.pattern import Pattern
from galahad_xp.backends.machine import CPU, GPU, Machine
from galahad_xp.backends.protocol import NOT_DEFINITE
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.types import Array, Map

with warnings.catch_warnings():  # the first CSR tensor of a process warns that they are new
    warnings.simplefilter("ignore")
    torch.zeros(1, 1).to_sparse_csr()


class TorchBackend(DeviceBackend):
    """One device of PyTorch's. Sparse factorizations visit the host."""

    def __init__(self, device: Any) -> None:
        super().__init__(array_api_compat.torch, device)

    def multiplier(self, pattern: Pattern) -> Callable[[Array, Array], Array]:
        indices = pattern.pointers.contiguous(), pattern.columns.contiguous()
        matrix = partial(torch.sparse_csr_tensor, *indices, size=pattern.shape, check_invariants=False)

        def multiply(values: Array, V: Array) -> Array:
            A = matrix(values.contiguous())
            return (A @ V[:, 0].contiguous())[:, None] if V.shape[1] == 1 else A @ V.contiguous()

        return multiply

    def matrix_product(self, A: DeviceMatrix, B: DeviceMatrix) -> Stored:
        # For CSR tensors this needs MKL, which only the builds for x86 have.
        product = torch.sparse.mm(_coordinates(A), _coordinates(B)).coalesce()
        rows, columns = product.indices()
        pointers = torch.searchsorted(rows.contiguous(), self.arange(A.shape[0] + 1))
        return Stored(Pattern(self, pointers, columns, (A.shape[0], B.shape[1])), product.values())

    @cached_property
    def machine(self) -> Machine:
        return CPU if self.on_host else GPU.within(self.memory())

    def memory(self) -> float:
        if self.device.type != "cuda":
            return super().memory()
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return (torch.cuda.mem_get_info(self.device)[0] + cached) / 2

    def cholesky(self, M: Array) -> Map:
        L, failures = torch.linalg.cholesky_ex(M)
        if failures.any() or not self.all_finite(L):
            raise FactorizationError(NOT_DEFINITE)
        return lambda B: torch.cholesky_solve(B, L)


def _coordinates(A: DeviceMatrix) -> Any:
    indices = torch.stack([A.pattern.rows(), A.pattern.columns]).long()
    return torch.sparse_coo_tensor(indices, A.values, A.shape, check_invariants=False, is_coalesced=True)
