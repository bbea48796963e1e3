"""`cupy` itself, and the dense parts of `cupyx`."""

import collections
import contextlib
import functools
import operator
import types
import weakref

import numpy as np
import scipy.linalg

# "reads" that make the host wait, other "kernels", and "downloads" and "uploads" of arrays that are not short, and
# all the "bytes" that cross the bus
TRAFFIC = collections.Counter()
CALLS = set()  # (the real name, the number of positional arguments, the keywords)
MODULES = {}
SHORT = 16
_state = types.SimpleNamespace(linalg="ignore", meter=None)


class Meter:
    """Within a `with` block: the bytes that the arrays made there hold on the device, `now` and at the `peak`."""

    def __enter__(self):
        self._live, self.now, self.peak, _state.meter = set(), 0, 0, self
        return self

    def __exit__(self, *exception):
        _state.meter = None

    def count(self, memory):
        while isinstance(memory.base, np.ndarray):
            memory = memory.base
        if id(memory) not in self._live:
            self._live.add(id(memory))
            self.now += memory.nbytes
            self.peak = max(self.peak, self.now)
            weakref.finalize(memory, self._release, id(memory), memory.nbytes)

    def _release(self, key, size):
        self._live.discard(key)
        self.now -= size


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
        if _state.meter:
            _state.meter.count(memory)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __repr__(self):
        return repr(self.memory)

    @recorded("cupy.ndarray.get")
    def get(self):
        TRAFFIC.update(reads=1, downloads=self.size > SHORT, bytes=self.memory.nbytes)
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
        TRAFFIC.update(uploads=np.size(values) > SHORT, bytes=np.asarray(values, dtype).nbytes)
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


class ElementwiseKernel:
    """It runs one assignment that is also Python, but for C's conditional."""

    def __init__(self, in_params, out_params, operation, name):
        self.in_params, self.out_params, self.operation, self.name = in_params, out_params, operation, name
        self._names = [parameter.removeprefix("float64 ") for parameter in in_params.split(", ")]
        self._code = compile(self._as_python(operation.split(" = ")[1]), name, "eval")

    def _as_python(self, text):
        condition, _, rest = text.partition(" ? ")
        chosen, _, other = rest.partition(" : ")
        return f"where({condition}, {chosen}, {self._as_python(other)})" if rest else text

    def __call__(self, *arguments):
        TRAFFIC["kernels"] += 1
        arguments = dict(zip(self._names, contents(arguments), strict=True))
        assert all(getattr(value, "dtype", np.float64) == np.float64 for value in arguments.values())
        with np.errstate(all="ignore"):
            return ndarray(np.asarray(eval(self._code, {"where": np.where}, arguments), float))


class Stream:
    ptr, ptds = 0, types.SimpleNamespace(ptr=2)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    @recorded("cupy.cuda.Stream.synchronize")
    def synchronize(self):
        TRAFFIC["reads"] += 1


def _cublas_dot(x, y):
    assert x.ndim == 1 and x.shape == y.shape and x.flags.c_contiguous and y.flags.c_contiguous, "it ignores strides"
    return np.asarray(x @ y)


def _generator(seed):
    return types.SimpleNamespace(
        standard_normal=kernel("cupy.random.Generator.standard_normal", np.random.default_rng(seed).standard_normal)
    )


_TYPES = (
    "bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 intp float32 float64 complex64 complex128 dtype".split()
)
_KERNELS = """
broadcast_arrays broadcast_shapes conj matmul moveaxis
abs add all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax argsort asfortranarray broadcast_to
empty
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
    ElementwiseKernel=ElementwiseKernel,
    array=array,
    asarray=recorded("cupy.asarray")(lambda values, dtype=None: array.__wrapped__(values, dtype, None)),
    get_default_memory_pool=recorded("cupy.get_default_memory_pool")(
        lambda: types.SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)
    ),
    **{name: getattr(np, name) for name in [*_TYPES, "inf", "nan", "issubdtype", "complexfloating", "integer"]},
    **{name: kernel(f"cupy.{name}", getattr(np, name)) for name in _KERNELS},
    **{name: kernel(f"cupy.{name}", getattr(np, name), waits=True) for name in ("nonzero", "unique")},
)
MODULES["cupy"].count_nonzero = kernel("cupy.count_nonzero", lambda a, axis=None: np.asarray(np.count_nonzero(a, axis)))
_copy = kernel("cupy.ascontiguousarray", np.ascontiguousarray)
MODULES["cupy"].ascontiguousarray = lambda a: a if a.memory.flags.c_contiguous else _copy(a)
module("cupy.cublas", dot=kernel("cupy.cublas.dot", _cublas_dot))
module("cupy.random", default_rng=recorded("cupy.random.default_rng")(_generator))
module(
    "cupy.cuda",
    Device=Device,
    Stream=Stream,
    get_current_stream=recorded("cupy.cuda.get_current_stream")(lambda: Stream()),
    is_available=recorded("cupy.cuda.is_available")(lambda: True),
)
module(
    "cupy.cuda.runtime",
    getDeviceProperties=recorded("cupy.cuda.runtime.getDeviceProperties")(lambda device: {"name": b"a stand-in"}),
)
module("cupy.cuda.device", Device=Device)
module("cupy.fft")
module("cupy.linalg", **{name: kernel(f"cupy.linalg.{name}", _checked(function)) for name, function in _LINALG.items()})
module("cupyx", errstate=recorded("cupyx.errstate")(_errstate))
module("cupyx.scipy")
module("cupyx.scipy.linalg", solve_triangular=kernel("cupyx.scipy.linalg.solve_triangular", _solve_triangular))
