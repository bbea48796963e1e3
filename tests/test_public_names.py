"""The public surface. A released name or argument must stay, so a change here may only add."""

import dataclasses
import importlib.util
import inspect
from pathlib import Path

MODULES = "blls sllsb clls sbls wcp compat compat.blls compat.sllsb compat.sbls compat.wcp estimators dask plot".split()
MODULES += ["torch"] if importlib.util.find_spec("torch") else []


def signature(function):
    plain = [given.replace(annotation=given.empty) for given in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(plain))


def describe(name, value):
    if not inspect.isclass(value):
        yield name + signature(value)
        return
    if dataclasses.is_dataclass(value):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
    elif inspect.isfunction(value.__init__) and value.__name__ != "Factorization":
        yield name + signature(value)
    yield from (f"{name}.{member.name} = {member.value}" for member in getattr(value, "__members__", {}).values())
    yield from (f"{name}.{field}" for field in getattr(value, "_fields", ()))
    own = {key for base in value.__mro__ if base.__module__.startswith("galahad_xp") for key in vars(base)}
    for key in sorted(key for key in own if not key.startswith(("_", "set_"))):
        if inspect.isroutine(member := getattr(value, key, None)):
            yield f"{name}.{key}{signature(member)}"
        elif isinstance(member, property):
            yield f"{name}.{key}"


def surface():
    for path in ["galahad_xp", *(f"galahad_xp.{name}" for name in MODULES)]:
        module = importlib.import_module(path)
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield from describe(f"{path}.{name}".removeprefix("galahad_xp."), value)


def test_the_public_names_and_signatures_are_as_recorded():
    recorded = (Path(__file__).parent / "data" / "public_names.txt").read_text().splitlines()
    assert sorted(surface()) == [line for line in recorded if "torch" in MODULES or not line.startswith("torch.")]
