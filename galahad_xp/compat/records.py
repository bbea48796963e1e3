"""GALAHAD's nested dicts of options and information, and how they map to controls and results.

records.json has the keys and the starting values of GALAHAD 5.5.3. {"see": name} there is a nested record.
"""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from galahad_xp.core.errors import InputError
from galahad_xp.core.options import Options, declared
from galahad_xp.core.timing import Times

_SYNONYMS = {"dfeas": "dufeas", "regularization_weight": "weight", "tao": "tau"}


@cache
def _table() -> dict[str, dict[str, Any]]:
    return json.loads(Path(__file__).with_name("records.json").read_text())


def record(name: str) -> dict[str, Any]:
    """A new record with GALAHAD's starting values."""
    return {
        key: record(value["see"]) if isinstance(value, dict) else np.array(value) if isinstance(value, list) else value
        for key, value in _table()[name].items()
    }


def given(
    options: Mapping[str, Any], defaults: Mapping[str, Any], kind: type[Options] | None, path: str = ""
) -> dict[str, Any]:
    """The options that differ from GALAHAD's defaults, as keywords for a control of this kind."""
    specs, keywords = declared(kind) if kind else {}, dict[str, Any]()
    for key, value in options.items():
        name = key if key in defaults else key.lower().replace("_control", "_options")
        name, own = _SYNONYMS.get(name, name), _SYNONYMS.get(name, name).replace("_options", "_control")
        value = value.rstrip() if isinstance(value, str) else value
        if name not in defaults and own not in specs:
            raise InputError(f"unknown option {path + key!r}")
        if isinstance(defaults.get(name), dict) and isinstance(value, Mapping):
            inner = given(value, defaults[name], specs[own].kind if own in specs else None, f"{path}{key}.")
            keywords |= {own: inner} if inner else {}
        elif name in defaults and np.array_equal(value, defaults[name]):
            continue
        elif own in specs:
            keywords[own] = 2**31 - 2 if own == "maxit" and isinstance(value, int) and value < 0 else value
        else:
            warnings.warn(
                f"option {path + key} has no effect: it tunes a part of GALAHAD that is not used here", stacklevel=4
            )
    return keywords


def fill(inform: dict[str, Any], source: Any, **others: Any) -> None:
    """Copy into a record the figures that a result has under the same names, and some others."""
    for key, old in inform.items():
        value = others.get(key, getattr(source, key, None))
        if isinstance(value, Times):
            fill(old, value, **_phases(value))
        elif value is not None and not isinstance(old, dict):
            inform[key] = type(old)(value)


def _phases(time: Times) -> dict[str, float]:
    """SBLS's names for them."""
    return {
        "form": time.analyse + time.find_dependent,
        "clock_form": time.clock_analyse + time.clock_find_dependent,
        "apply": time.solve,
        "clock_apply": time.clock_solve,
    }
