"""GALAHAD's nested dicts of options and information, and how they map to controls and results.

records.json has the keys and the starting values of GALAHAD 5.5.3. {"see": name} there is a nested record.
"""

import json
import sys
import traceback
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from galahad_xp.core.errors import InputError
from galahad_xp.core.options import Declared, Options, declared, from_galahad, typed
from galahad_xp.core.timing import Times

_SYNONYMS = {"dfeas": "dufeas", "regularization_weight": "weight", "tao": "tau"}


@cache
def _table() -> dict[str, dict[str, Any]]:
    return json.loads(Path(__file__).with_name("records.json").read_text())


class Record(dict[str, Any]):
    """A dict that remembers which keys were assigned, so that an option counts even at GALAHAD's default."""

    def __init__(self, values: Any = (), assigned: Iterable[str] = ()) -> None:
        super().__init__(values)
        self.assigned = set(assigned)

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        self.assigned.add(key)

    def update(self, *others: Any, **values: Any) -> None:
        for key, value in dict(*others, **values).items():
            self[key] = value

    def copy(self) -> "Record":
        return Record(self, self.assigned)

    def __ior__(self, other: Any) -> "Record":  # type: ignore[override]
        self.update(other)
        return self

    def __or__(self, other: Any) -> "Record":  # type: ignore[override]
        return self.copy().__ior__(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (dict(self), self.assigned)


def record(name: str) -> Record:
    """A new record with GALAHAD's starting values."""
    return Record((key, _starting_value(value)) for key, value in _table()[name].items())


def _starting_value(entry: Any) -> Any:
    if isinstance(entry, dict):
        return record(entry["see"])
    return np.array(entry) if isinstance(entry, list) else entry


def given(
    options: Mapping[str, Any], defaults: Mapping[str, Any], kind: type[Options] | None, path: str = ""
) -> dict[str, Any]:
    """The options that the caller set, as keywords for a control of this kind.

    Those are the ones that were assigned, that differ from GALAHAD's defaults, or that are in a dict of a few.
    """
    specs = declared(kind) if kind else {}
    keywords: dict[str, Any] = {}
    assigned = getattr(options, "assigned", options if 2 * len(options) < len(defaults) else ())
    for key, value in options.items():
        name = key if key in defaults else key.lower().replace("_control", "_options")
        name = _SYNONYMS.get(name, name)  # as GALAHAD's record has it
        own = name.replace("_options", "_control")  # as our control has it
        value = value.rstrip() if isinstance(value, str) else value
        if name not in defaults and own not in specs:
            raise InputError(f"unknown option {path + key!r}")
        is_default = name in defaults and np.array_equal(value, defaults[name])
        if isinstance(defaults.get(name), dict) and isinstance(value, Mapping):
            inner = given(value, defaults[name], specs[own].kind if own in specs else None, f"{path}{key}.")
            keywords |= {own: inner} if inner else {}
        elif is_default and (key not in assigned or own not in specs or specs[own].rule.inert):
            continue
        elif own in specs:
            keywords |= _in_range(own, typed(path + key, value, specs[own]), specs[own], quiet=is_default)
        else:
            ignore(f"option {path + key} has no effect: it tunes a part of GALAHAD that is not used here")
    return keywords


def _in_range(name: str, value: Any, spec: Declared, quiet: bool) -> dict[str, Any]:
    """GALAHAD resets a value that is out of range, and goes on."""
    try:
        return {name: from_galahad(name, value, spec)}
    except InputError as error:
        if not quiet:
            ignore(f"{error}, so its default holds")
        return {}


def ignore(reason: str) -> None:
    """Warn the caller of a module, however deep this is."""
    depth = next(at for at, (frame, _) in enumerate(traceback.walk_stack(sys._getframe())) if not _is_ours(frame))
    warnings.warn(reason, stacklevel=depth + 1)


def _is_ours(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").startswith(("galahad_xp.compat", "contextlib"))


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
