"""A stand-in for CuPy and cuDSS that enforces how they behave: separate memory, dtypes, layouts, the order
of calls, and failures that are silent unless asked for. The real array-api-compat runs on top of it.

It shows that the adapters keep to those rules. It shows nothing about a GPU's speed or rounding.
"""

import contextlib
import sys

from support.cuda import arrays, cudss, sparse

__all__ = ["arrays", "cudss", "installed", "sparse"]

MODULES = arrays.MODULES
for _name, _module in MODULES.items():
    _parent, _, _own = _name.rpartition(".")
    if _parent:
        setattr(MODULES[_parent], _own, _module)


@contextlib.contextmanager
def installed(with_cudss):
    """Make `import cupy` find the stand-in. Other libraries must not come across it afterwards."""
    sys.modules.update(MODULES)
    try:
        from galahad_xp.backends.factorizations import cudss as adapter

        adapter._faults.clear()
        cudss.DirectSolver.library_found = with_cudss
        arrays.TRAFFIC.clear()
        yield
    finally:
        for name in MODULES:
            del sys.modules[name]
