"""CuPy's namespace, with reductions down a column that use the whole GPU.

CuPy's own give a thread block to each result, unless no axis is left.
"""

from collections.abc import Callable
from typing import Any

import array_api_compat.cupy

_xp: Any = array_api_compat.cupy
_RESULTS = 8192  # partial results that keep every multiprocessor busy


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    value = globals()[name] = getattr(_xp, name)
    return value


def _spread(reduce: Callable[..., Any], combine: Callable[..., Any]) -> Callable[..., Any]:
    def reduction(x: Any, axis: int | None = None, **keywords: Any) -> Any:
        if axis != 0 or x.ndim != 2 or x.size < 8 * _RESULTS or 2 * x.shape[1] > _RESULTS:
            return reduce(x, axis=axis, **keywords)
        rows, columns = x.shape
        if columns == 1:
            return combine(reduce(x, axis=None)[None, None], axis=0, **keywords)
        fold = _RESULTS // columns  # so many rows are joined into one
        whole = rows // fold * fold
        parts = [_xp.reshape(reduce(_xp.reshape(x[:whole], (-1, fold * columns)), axis=0), (fold, columns))]
        if whole < rows:
            parts.append(reduce(x[whole:], axis=0)[None, :])
        return combine(_xp.concat(parts), axis=0, **keywords)

    return reduction


sum, max, min, any, all = (_spread(f, f) for f in (_xp.sum, _xp.max, _xp.min, _xp.any, _xp.all))
count_nonzero = _spread(_xp.count_nonzero, _xp.sum)
