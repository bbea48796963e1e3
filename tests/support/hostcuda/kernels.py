"""The compiler and the driver: g++ builds each module of kernels, and grid.cpp runs them."""

import contextlib
import ctypes
import fcntl
import hashlib
import importlib.util
import os
import re
import subprocess
from pathlib import Path

from cupy_backends.cuda.api import driver

from .device import COUNT, replace, returning

ORDERS = "rising", "falling", "shuffled"
SOURCES = {}  # the source and the options that NVRTC would have been given, by the name of each kernel

_HERE = Path(__file__).parent
_INCLUDE = Path(importlib.util.find_spec("cupy").origin).parent / "_core/include"
_COMPILER = [
    "g++",
    "-std=c++17",
    "-O1",
    "-fPIC",
    "-w",
    "-fpermissive",
    "-fno-strict-aliasing",
    "-pipe",
    f"-I{_INCLUDE}",
]


def _digest(*texts):
    return hashlib.sha1(repr(texts).encode()).hexdigest()[:20]


_CACHE = Path(os.environ["CUDA_PACKAGES"], "built")
_CACHE /= _digest(_COMPILER[:-1], *((_HERE / name).read_text() for name in ("cuda.h", "grid.cpp")))
_CACHE.mkdir(parents=True, exist_ok=True)


def _built(name, source, *options, text=None):
    """The path of the result. Processes share the cache, so one builds while the others wait."""
    path = _CACHE / name
    with open(f"{path}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            command = [*_COMPILER, f"-I{_CACHE}", f"-I{_HERE}", *options, source, "-o", f"{path}.new"]
            if (run := subprocess.run(command, input=text, text=True, capture_output=True)).returncode:
                raise RuntimeError(run.stderr)
            os.rename(f"{path}.new", path)
    return path


_built("cuda.h.gch", _HERE / "cuda.h", "-xc++-header")
_path = _built("grid.so", _HERE / "grid.cpp", "-O2", "-shared")
_grid = ctypes.PyDLL(_path, ctypes.RTLD_GLOBAL)  # it keeps the interpreter's lock, so one kernel runs at a time
_grid.launch.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 4
_modules, _functions = [None], [None]  # a handle is a place in these


@contextlib.contextmanager
def in_order(name):
    """The order in which blocks run, and in which their threads go from one barrier to the next."""
    order = ctypes.c_int.in_dll(_grid, "order")
    order.value = ORDERS.index(name)
    try:
        yield
    finally:
        order.value = 0


def take_over_compiler():
    import cupy

    def compiled(source, options=(), **keywords):
        names = sorted(set(re.findall(r"__global__\s+void\s+(\w+)", source)))
        SOURCES.update(dict.fromkeys(names, (source, options)))
        text = re.sub(r'#include *[<"](cupy/(complex|atomics|cuda_work)|cub/|cuda/).*', "", source)
        text = re.sub(r"extern __shared__ (.*?) (\w+)\[\];", r"\1* \2 = (\1*)dynamic_shared;", text)
        text = "\n".join(['#include "cuda.h"', text, "namespace gx {}", "using namespace gx;"])
        text += "".join(f"\nENTRY({name})" for name in names)
        macros = [option for option in options if option.startswith("-D")]
        path = _built(f"{_digest(text, macros)}.so", "-", *macros, "-shared", "-nostdlib", "-xc++", text=text)
        _modules.append((ctypes.CDLL(path), bool(re.search("__sync|__shfl", source))))
        module = cupy.cuda.function.Module()
        module.load(b"%d" % (len(_modules) - 1))
        return module

    cupy.cuda.compiler._compile_module_with_cache = compiled


def _function(module, name):
    library, has_barriers = _modules[module]
    _functions.append((ctypes.cast(library[f"enter_{name}"], ctypes.c_void_p), has_barriers))
    return len(_functions) - 1


def _launch(function, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared, stream, parameters, extra):
    assert grid_x and grid_z == block_y == block_z == 1 and block_x <= 1024
    entry, has_barriers = _functions[function]
    COUNT["launch"] += 1
    _grid.launch(entry, parameters, grid_x, grid_y, block_x, has_barriers)


replace(driver, moduleLoadData=int, moduleUnload=returning(None), moduleGetFunction=_function, launchKernel=_launch)
