"""A caller's cupyx or PyTorch sparse matrix, checked where it is."""

from galahad_xp.backends.device.backend import DeviceBackend
from galahad_xp.backends.device.matrix import Stored, from_keys
from galahad_xp.backends.device.pattern import Pattern
from galahad_xp.backends.foreign import Parts
from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array
from galahad_xp.inputs.checks import first_true, real_array, reject


def device_matrix(backend: DeviceBackend, given: Parts, name: str) -> Matrix:
    """It shares the caller's arrays where it can, and never changes them."""
    xp, (first, second) = backend.xp, given.indices
    values = real_array(backend, given.values, name)
    m, n = given.shape[::-1] if given.format == "csc" else given.shape
    _check_indices(backend, second, f"{name}.{'col' if given.format == 'coo' else 'indices'}", values, n)
    if given.format == "coo":
        _check_indices(backend, first, f"{name}.row", values, m)
        M = from_keys(backend, values, xp.astype(first, xp.int64) * n + second, (m, n))
    else:
        _check_pointers(backend, first, f"{name}.indptr", values, m)
        M = Stored(Pattern(backend, first, second, (m, n)), values)
        M = M if M.pattern.is_ordered() else from_keys(backend, values, M.pattern.keys(), (m, n))
    if not backend.all_finite(M.values):
        (at,) = first_true(backend, ~xp.isfinite(M.values))
        place = int(M.pattern.rows()[at]), int(M.pattern.columns[at])
        row, column = place[::-1] if given.format == "csc" else place
        raise InputError(f"{name}[{row}, {column}] is {float(M.values[at])}")
    return M.transposed_for_good() if given.format == "csc" else M


def _check_indices(backend: DeviceBackend, index: Array, name: str, values: Array, size: int) -> None:
    if index.shape != values.shape:
        raise InputError(f"{name} and the values differ in length")
    reject(backend, (index < 0) | (index >= size), index, name, f"from 0 to {size - 1}")


def _check_pointers(backend: DeviceBackend, pointers: Array, name: str, values: Array, steps: int) -> None:
    if pointers.shape != (steps + 1,) or backend.read(pointers[0], pointers[-1]) != [0, values.shape[0]]:
        raise InputError(f"{name} must run from 0 to the number of entries in {steps} steps")
    if backend.xp.any(falls := pointers[1:] < pointers[:-1]):
        raise InputError(f"{name} decreases at index {first_true(backend, falls)[0] + 1}")
