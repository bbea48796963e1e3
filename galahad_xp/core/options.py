"""Typed, frozen option records. Each field declares its own range, specfile keywords and owner."""

import math
import numbers
import os
import typing
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

from galahad_xp.core import specfile
from galahad_xp.core.errors import InputError
from galahad_xp.core.hints import unknown_keyword

_T = TypeVar("_T")
_O = TypeVar("_O", bound="Options")
_NOT_USED = frozenset(["SLS", "ULS", "FDC", "FIT", "ROOTS", "CRO", "CONVERT"])  # GALAHAD's inner packages
_NO_LIMIT = 2**31 - 2  # for GALAHAD's negative `maxit`
STANDARD_OUTPUT = 6  # Fortran's unit for it


def _once_per_class(function: Callable[[type], _T]) -> Callable[[type], _T]:
    """`functools.cache`, which mypy does not believe can hash a dataclass's type."""
    return cache(function)


@dataclass(frozen=True)
class Rule:
    """What is known about an option beside its type and default."""

    keywords: tuple[str, ...] = ()  # its specfile keywords; the first is the one written
    least: float = -math.inf
    most: float = math.inf
    strict: bool = False  # whether least and most are themselves excluded
    choices: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()  # words for the values 0, 1, ...
    method: str = ""  # the method that it belongs to, and so selects
    inert: str = ""  # why it has no meaning here
    from_galahad: Callable[[Any], Any] | None = None  # what stands for a value that only GALAHAD takes

    def complaint(self, value: Any) -> str:
        """What the value should have been, or nothing if it is in range."""
        if self.choices:
            return "" if value in self.choices else "one of " + ", ".join(map(repr, self.choices))
        if not isinstance(value, int | float):
            return ""
        if self.strict:
            return "" if self.least < value < self.most else f"in ({self.least:g}, {self.most:g})"
        return "" if self.least <= value <= self.most else f"in [{self.least:g}, {self.most:g}]"


def option(default: Any, *keywords: str, **rule: Any) -> Any:
    """Declare a field of an options record; `rule` takes the fields of `Rule`."""
    return field(default=default, metadata={"rule": Rule(keywords, **rule)})


@dataclass(frozen=True)
class Declared:
    """One option of a record."""

    kind: type
    optional: bool
    default: Any
    rule: Rule


@_once_per_class
def declared(cls: type) -> dict[str, Declared]:
    """The options of a record, by name."""
    hints = typing.get_type_hints(cls)
    found = {}
    for item in fields(cls):
        kinds = typing.get_args(hints[item.name]) or (hints[item.name],)
        found[item.name] = Declared(kinds[0], type(None) in kinds, item.default, item.metadata["rule"])
    return found


def typed(name: str, value: Any, spec: Declared) -> Any:
    """The value as one of the option's type. It may still be out of range."""
    if value is None and spec.optional:
        return None
    if issubclass(spec.kind, Options) and isinstance(value, Mapping):
        return merged(spec.kind, None, value)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if spec.rule.names and isinstance(value, str):
        if value.lower() not in spec.rule.names:
            raise InputError(f"option {name} must be a number or one of {', '.join(spec.rule.names)}, not {value!r}")
        value = spec.rule.names.index(value.lower())
    accepted = {int: numbers.Integral, float: numbers.Real}.get(spec.kind, spec.kind)
    if spec.kind is str and isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, accepted) or isinstance(value, bool) != (spec.kind is bool):
        raise InputError(f"option {name} must be of type {spec.kind.__name__}, not {value!r}")
    plain: dict[type, Callable[[Any], Any]] = {int: int, float: float}
    return plain[spec.kind](value) if spec.kind in plain else value


def _converted(name: str, value: Any, spec: Declared) -> Any:
    value = typed(name, value, spec)
    if value is not None and (complaint := spec.rule.complaint(value)):
        raise InputError(f"option {name} must be {complaint}, not {value!r}")
    return value


def from_galahad(name: str, value: Any, spec: Declared) -> Any:
    """The value of a specfile, or of one of GALAHAD's records, as ours."""
    value = typed(name, value, spec)
    return _converted(name, spec.rule.from_galahad(value) if spec.rule.from_galahad else value, spec)


class _Named:
    """The options that the caller named, whatever their values. They are no field, and not among `vars`."""

    __slots__ = ("_named",)
    _named: frozenset[str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Options(_Named):
    """The base of every `Control`."""

    _package: ClassVar[str] = ""
    _in_every_specfile: ClassVar[tuple[str, ...]] = ()  # options that count as named once a specfile is read

    def __new__(cls, **values: Any) -> Self:
        if unknown := values.keys() - declared(cls).keys():
            raise InputError(unknown_keyword(min(unknown), cls._package, declared(cls)))
        control = super().__new__(cls)
        # `dataclasses.replace` passes every field, which says nothing about any of them.
        object.__setattr__(control, "_named", frozenset(values if len(values) < len(declared(cls)) else ()))
        return control

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_named": sorted(self._named)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        object.__setattr__(self, "_named", frozenset(vars(self).pop("_named", ())))

    def __post_init__(self) -> None:
        for name, spec in declared(type(self)).items():
            if (value := getattr(self, name)) is not spec.default:
                value = _converted(name, value, spec)
                object.__setattr__(self, name, value)
                if spec.rule.inert and value != spec.default:
                    warnings.warn(f"option {name} has no effect: {spec.rule.inert}", stacklevel=3)

    def __repr__(self) -> str:
        return f"Control({', '.join(f'{name}={value!r}' for name, value in given(self).items())})"

    @classmethod
    def from_specfile(cls, path: str | os.PathLike[str], base: Self | None = None) -> Self:
        """Read this solver's block of a specfile (GALAHAD's text file of options), over `base` or the defaults.

        An unknown keyword gives a warning and a bad value an `InputError`, each with its line number.
        """
        base = merged(cls, base, {})
        values = read_options(cls, path)
        nested = {
            name: merged(type(record), record, inner)
            for name, record in base._nested().items()
            if (inner := values.pop(name))
        }
        return merged(cls, base, {name: getattr(base, name) for name in cls._in_every_specfile} | values | nested)

    def to_specfile(self, path: str | os.PathLike[str]) -> None:
        """Write the options that were given as a specfile."""
        Path(path).write_text(self._blocks(), encoding="utf-8")

    def _blocks(self) -> str:
        specs, nested = declared(type(self)), self._nested()
        plain = {name: value for name, value in given(self).items() if name not in nested and value is not None}
        own = specfile.block(self._package, {specs[name].rule.keywords[0]: plain[name] for name in plain})
        return own + "".join(record._blocks() for record in nested.values() if given(record))

    def _nested(self) -> dict[str, "Options"]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Options)}


def merged(cls: type[_O], control: _O | None, options: Mapping[str, Any]) -> _O:
    """`control`, or the defaults, with `options` laid over it."""
    if control is None:
        return cls(**options) if options else defaults(cls)
    if not isinstance(control, cls):
        raise InputError(f"control must be a {cls._package.lower()}.Control, not {control!r}")
    if not options:
        return control
    laid_over = replace(control, **options)
    object.__setattr__(laid_over, "_named", control._named.union(options))
    return laid_over


def read_options(cls: type[Options], path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options that a specfile sets, with a dict for each nested record."""
    blocks = specfile.read(path)
    if cls._package not in blocks:
        warnings.warn(f"{path} has no line BEGIN {cls._package}, so it sets none of its options", stacklevel=3)
    for package in sorted(_NOT_USED.intersection(name for name in blocks if blocks[name])):
        warnings.warn(f"{path}: block {package} has no effect, since that package is not used here", stacklevel=3)

    def read(kind: type[Options]) -> dict[str, Any]:
        specs = declared(kind)
        names = {keyword: name for name, spec in specs.items() for keyword in spec.rule.keywords}
        values = {name: read(spec.kind) for name, spec in specs.items() if issubclass(spec.kind, Options)}
        for command in blocks.get(kind._package, []):
            if (name := names.get(command.keyword)) is None:
                warnings.warn(f"{command.place}: unknown keyword {command.keyword!r}", stacklevel=4)
                continue
            try:
                values[name] = from_galahad(name, specfile.parse(command.value, specs[name].kind), specs[name])
            except InputError as error:
                raise InputError(f"{command.place}: {error}") from None
        return values

    return read(cls)


@_once_per_class
def defaults(cls: type) -> Any:
    """The record with nothing set. It is frozen, so one serves every call."""
    return cls()


def changed(control: Options) -> dict[str, Any]:
    """The options that differ from their defaults."""
    specs = declared(type(control))
    return {name: value for name, value in vars(control).items() if value != specs[name].default}


def given(control: Options) -> dict[str, Any]:
    """The options that differ from their defaults, or that the caller named."""
    specs = declared(type(control))
    return {
        name: value for name, value in vars(control).items() if name in control._named or value != specs[name].default
    }


def flattened(control: _O, nested: str, counterparts: Mapping[str, str]) -> _O:
    """The control with a nested record's options moved to their counterparts, unless those are set already."""
    record = getattr(control, nested)
    if record is defaults(type(record)):
        return control
    own = changed(control)
    moved: dict[str, Any] = {}
    for name, value in changed(record).items():
        if name not in counterparts:
            warnings.warn(f"option {nested}.{name} has no effect in {control._package}", stacklevel=3)
        elif counterparts[name] not in own:
            moved.setdefault(counterparts[name], value)
    return merged(type(control), control, moved)


def chosen_method(control: Any, keywords: Mapping[str, Any], possible: bool = True) -> str:
    """The method asked for: by name, or by giving an option that belongs to it.

    In a `Control`, one that has its default value gives way to any other wish, or if its method is not `possible`.
    """
    if not keywords and control is defaults(type(control)):
        return control.method
    method, specs = control.method, declared(type(control))
    for name in [*changed(control), *(name for name in keywords if keywords[name] is not None)]:
        if owner := specs[name].rule.method:
            if method not in ("auto", owner):
                raise InputError(f"option {name} belongs to method {owner!r}, but the method is {method!r}")
            method = owner
    owners = (specs[name].rule.method for name, value in given(control).items() if value is not None)
    return next(filter(None, owners), method) if method == "auto" and possible else method


@dataclass(frozen=True, kw_only=True, repr=False)
class CommonOptions(Options):
    """The options that all four packages have."""

    error: int = option(STANDARD_OUTPUT, "error-printout-device")
    """Where a failure is reported when `print_level` is positive: 6 is standard output, any other
    positive number standard error, and the rest nowhere."""
    out: int = option(STANDARD_OUTPUT, "printout-device")
    """Where the log goes: 6 is standard output, negative is nowhere, and the rest standard error."""
    print_level: int = option(0, "print-level")
    """How much to print: 0 nothing, 1 a line for each iteration, 2 more detail, 3 x too."""
    prefix: str = option("", "output-line-prefix")
    """Text that starts every printed line. Enclosing quotes are dropped."""
    space_critical: bool = option(False, "space-critical", inert="arrays are never over-allocated")
    """No effect."""
    deallocate_error_fatal: bool = option(False, "deallocate-error-fatal", inert="Python frees the memory")
    """No effect."""


@dataclass(frozen=True, kw_only=True, repr=False)
class IterationOptions(CommonOptions):
    """The options that the three iterative solvers have."""

    start_print: int = option(-1, "start-print")
    """The first iteration that is printed; negative for the very first."""
    stop_print: int = option(-1, "stop-print")
    """The last iteration that is printed; negative for no end."""
    print_gap: int = option(1, "iterations-between-printing")
    """Print every so many iterations."""
    progress: bool = option(False, "show-progress-bar")
    """Show a progress bar. Needs tqdm, which the extra `progress` installs."""
    maxit: int = option(
        1000, "maximum-number-of-iterations", least=0, from_galahad=lambda most: most if most >= 0 else _NO_LIMIT
    )
    """The most iterations, after which the solve ends with `ITERATION_LIMIT`."""
    cpu_time_limit: float = option(-1.0, "maximum-cpu-time-limit")
    """The most seconds of processor time, after which the solve ends with `TIME_LIMIT`; negative for no limit."""
    clock_time_limit: float = option(-1.0, "maximum-clock-time-limit")
    """The most seconds of elapsed time, after which the solve ends with `TIME_LIMIT`; negative for no limit."""
    infinity: float = option(1e19, "infinity-value", least=math.ulp(0.0))
    """A bound of this size or more is no bound."""
    identical_bounds_tol: float = option(0.0, "identical-bounds-tolerance", least=0)
    """A lower and an upper bound that are closer than this are both moved to their mean."""
