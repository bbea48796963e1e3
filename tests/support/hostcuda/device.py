"""The CUDA runtime: two devices without peer access, whose memory is the host's. It counts what a GPU would be sent."""

import collections
import ctypes
import re
import threading

from cupy_backends.cuda.api import runtime

COUNT = collections.Counter()
"""A "launch" of a kernel, a call of a "library", a "wait" for a copy to the host and an "upload". Copies of more than a
few numbers also count as "arrays moved" and "bytes moved"."""

MEMORY = 40 * 10**9
_FEW = 128  # bytes
_ATTRIBUTES = {1: 1024, 10: 32, 16: 108, 75: 8, 76: 0}  # threads of a block and of a warp, multiprocessors, version 8.0
_TO_DEVICE, _TO_HOST = 1, 2

_libc, _python = ctypes.CDLL(None), ctypes.pythonapi
_libc.aligned_alloc.restype, _libc.aligned_alloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2
_libc.free.argtypes = [ctypes.c_void_p]
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", _python))
_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", _python)
)
_blocks, _current = {}, threading.local()


def replace(module, **functions):
    """Cython's modules call each other through a table of capsules, which is read when the caller is imported."""

    def c_type(text):
        if "PyObject" in text:
            return ctypes.py_object
        return ctypes.c_ssize_t if re.search("size_t|intptr_t", text) else ctypes.c_int

    for name, function in functions.items():
        setattr(module, name, function)
        if name in module.__pyx_capi__:
            signature = _name_of(module.__pyx_capi__[name])
            result, arguments = signature.decode()[:-1].split("(", 1)
            arguments = [text for text in arguments.split(",") if not re.search("^void$|skip_dispatch|opt_args", text)]
            callback = ctypes.PYFUNCTYPE(c_type(result), *map(c_type, arguments))(function)
            _python.Py_IncRef(ctypes.py_object((callback, signature)))  # CuPy calls it even as the interpreter ends
            module.__pyx_capi__[name] = _capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)


def returning(value):
    return lambda *arguments: value


def _allocate(size, *flags):
    pointer = _libc.aligned_alloc(512, size + 512 - size % 512)
    ctypes.memset(pointer, 0xFF, min(size, 2**24))  # fresh memory holds NaNs
    _blocks[pointer] = size
    return pointer


def _free(pointer, blocks=_blocks, free=_libc.free):
    del blocks[pointer]
    free(pointer)


def _copy(target, source, size, kind, stream=0):
    COUNT[{_TO_DEVICE: "upload", _TO_HOST: "wait"}.get(kind, "launch")] += 1
    if kind in (_TO_DEVICE, _TO_HOST) and size > _FEW:
        COUNT.update({"arrays moved": 1, "bytes moved": size})
    ctypes.memmove(target, source, size)


def _fill(pointer, value, size, stream=0):
    COUNT["launch"] += 1
    ctypes.memset(pointer, value, size)


_IDLE = "_ensure_context deviceSynchronize streamSynchronize streamDestroy streamWaitEvent"
_IDLE += " eventDestroy eventRecord eventSynchronize"
_HANDLES = "streamCreate streamCreateWithFlags streamCreateWithPriority eventCreate eventCreateWithFlags"
replace(
    runtime,
    malloc=_allocate,
    hostAlloc=_allocate,
    free=_free,
    freeHost=_free,
    memcpy=_copy,
    memcpyAsync=_copy,
    memset=_fill,
    memsetAsync=_fill,
    memGetInfo=lambda: (MEMORY - sum(_blocks.values()), MEMORY),
    getDevice=lambda current=_current: getattr(current, "device", 0),
    setDevice=lambda number, current=_current: setattr(current, "device", number),
    getDeviceCount=returning(2),
    getDeviceProperties=returning({"name": b"CuPy on the host", "warpSize": 32}),
    deviceGetAttribute=lambda attribute, number: _ATTRIBUTES.get(attribute, 0),
    **dict.fromkeys(["runtimeGetVersion", "driverGetVersion"], returning(12090)),
    **dict.fromkeys(["deviceCanAccessPeer", "streamIsCapturing", "eventQuery", "pointerGetMemoryType"], returning(0)),
    **dict.fromkeys(_HANDLES.split(), returning(64)),
    **dict.fromkeys(_IDLE.split(), returning(None)),
)
