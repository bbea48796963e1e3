"""`cupy` itself, and the dense parts of `cupyx`."""

import collections
import contextlib
import functools
import operator
import types

import numpy as np
import scipy.linalg

# "reads" that make the host wait, other "kernels", and "downloads" and "uploads" of arrays that are not short
TRAFFIC = collections.Counter()
CALLS = set()  # (the real name, the number of positional arguments, the keywords)
MODULES = {}
SHORT = 16
_state = types.SimpleNamespace(linalg="ignore")


def module(name, **members):
    MODULES[name] = made = types.ModuleType(name)
    vars(made).update(members, __all__=list(members), __path__=[])
    return made


def recorded(name):
    """Note each call under the name of the real function, so that it can be bound to that one's signature."""

    def decorate(function):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            CALLS.add((name, len(arguments), tuple(sorted(keywords))))
            return function(*arguments, **keywords)

        return call

    return decorate


def on_device(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    return tuple(map(on_device, value)) if isinstance(value, tuple) else value


def contents(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(contents, value))
    return value.memory if isinstance(value, ndarray) else value


def kernel(name, function, waits=False):
    @recorded(name)
    def call(*arguments, **keywords):
        TRAFFIC.update(reads=waits, kernels=not waits)
        with np.errstate(all="ignore"):
            return on_device(function(*contents(arguments), **{key: contents(item) for key, item in keywords.items()}))

    return call


class Device:
    id, mem_info = 0, (8 * 2**30, 8 * 2**30)

    def __init__(self, device=None):
        assert device in (None, 0, self)

    def __eq__(self, other):
        return isinstance(other, Device)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass


class ndarray:
    __array_ufunc__, __hash__, device = None, None, Device()
    shape, ndim, dtype, size = (
        property(operator.attrgetter(f"memory.{name}")) for name in ("shape", "ndim", "dtype", "size")
    )
    T = property(kernel("cupy.ndarray.T", np.transpose))
    mT = property(kernel("cupy.ndarray.mT", np.matrix_transpose))
    transpose, copy = (
        kernel("cupy.ndarray.transpose", np.ndarray.transpose),
        kernel("cupy.ndarray.copy", np.ndarray.copy),
    )
    astype = kernel("cupy.ndarray.astype", np.ndarray.astype)

    def __init__(self, memory):
        assert memory.dtype.kind in "bifc", f"CuPy has no arrays of type {memory.dtype}"
        self.memory = memory

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __repr__(self):
        return repr(self.memory)

    @recorded("cupy.ndarray.get")
    def get(self):
        TRAFFIC.update(reads=1, downloads=self.size > SHORT)
        return self.memory.copy()

    def _key(self, key):
        parts = contents(key if isinstance(key, tuple) else (key,))
        TRAFFIC["reads"] += any(getattr(part, "dtype", None) == np.bool for part in parts)
        return parts

    def __getitem__(self, key):
        return on_device(self.memory[self._key(key)])

    def __setitem__(self, key, value):
        self.memory[self._key(key)] = contents(value)


def _operator(name):
    function = kernel(
        f"cupy.ndarray.{name}", getattr(np.ndarray, name), waits=name[2:-2] in ("bool", "int", "float", "index")
    )
    setattr(ndarray, name, function)


for _name in ["add", "sub", "mul", "truediv", "floordiv", "pow", "mod", "and", "or", "matmul"]:
    _operator(f"__{_name}__"), _operator(f"__r{_name}__")
for _name in "iadd isub imul lt le gt ge eq ne neg abs invert bool int float index".split():
    _operator(f"__{_name}__")


@recorded("cupy.array")
def array(values, dtype=None, copy=True):
    if not isinstance(values, ndarray):
        TRAFFIC["uploads"] += np.size(values) > SHORT
        return ndarray(np.array(values, dtype))
    return ndarray(np.array(values.memory, dtype, copy=copy))


def _cholesky(a):
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        if _state.linalg == "raise":
            raise
        return np.tril(np.ones_like(a))


def _checked(function):
    def call(*arguments, **keywords):
        TRAFFIC["reads"] += _state.linalg == "raise"
        return function(*arguments, **keywords)

    return call


@contextlib.contextmanager
def _errstate(*, linalg):
    earlier, _state.linalg = _state.linalg, linalg
    try:
        yield
    finally:
        _state.linalg = earlier


def _solve_triangular(a, b, trans=0, lower=False):
    if a.ndim == 2:
        return scipy.linalg.solve_triangular(a, b, trans, lower, check_finite=False)
    return np.linalg.solve((np.tril(a) if lower else np.triu(a)).mT if trans else a, b)


_TYPES = (
    "bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 intp float32 float64 complex64 complex128 dtype".split()
)
_KERNELS = """
broadcast_arrays broadcast_shapes conj matmul moveaxis
abs add all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax argsort asfortranarray broadcast_to
concatenate count_nonzero cumsum diagonal exp eye flip full full_like invert isfinite isinf isnan left_shift log
logical_or max maximum mean min minimum nextafter ones ones_like power reshape right_shift round searchsorted sort
sqrt stack subtract sum take take_along_axis transpose tril triu where zeros zeros_like
""".split()
_LINALG = {"cholesky": _cholesky, "lstsq": None} | {
    name: getattr(np.linalg, name) for name in ("eigh", "qr", "solve", "svd")
}

module(
    "cupy",
    ndarray=ndarray,
    array=array,
    asarray=recorded("cupy.asarray")(lambda values, dtype=None: array.__wrapped__(values, dtype, None)),
    get_default_memory_pool=recorded("cupy.get_default_memory_pool")(
        lambda: types.SimpleNamespace(free_bytes=lambda: 0)
    ),
    **{name: getattr(np, name) for name in [*_TYPES, "inf", "nan", "issubdtype", "complexfloating"]},
    **{name: kernel(f"cupy.{name}", getattr(np, name)) for name in _KERNELS},
    **{name: kernel(f"cupy.{name}", getattr(np, name), waits=True) for name in ("nonzero", "unique")},
)
MODULES["cupy"].count_nonzero = kernel("cupy.count_nonzero", lambda a, axis=None: np.asarray(np.count_nonzero(a, axis)))
module("cupy.cuda", Device=Device, is_available=recorded("cupy.cuda.is_available")(lambda: True))
module("cupy.cuda.device", Device=Device)
module("cupy.fft")
module("cupy.linalg", **{name: kernel(f"cupy.linalg.{name}", _checked(function)) for name, function in _LINALG.items()})
module("cupyx", errstate=recorded("cupyx.errstate")(_errstate))
module("cupyx.scipy")
module("cupyx.scipy.linalg", solve_triangular=kernel("cupyx.scipy.linalg.solve_triangular", _solve_triangular))
