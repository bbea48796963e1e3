"""GALAHAD's BLLS, SLLSB, CLLS, SBLS and WCP, written once against the Python array API."""

import importlib as _importlib
from typing import Any as _Any

from galahad_xp import _moved, blls, clls, sbls, sllsb, wcp  # noqa: F401
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.status import Status
from galahad_xp.formats.schemes import matrix

__version__ = "0.1.0"
__all__ = ["FactorizationError", "InputError", "Status", "blls", "clls", "matrix", "sbls", "sllsb", "wcp"]


def __getattr__(name: str) -> _Any:
    """The optional parts are imported on first use."""
    if name in ("compat", "dask", "estimators", "plot", "torch"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
