"""Bind recorded calls, given as JSON on standard input, to the real CuPy and nvmath. Prints what does not fit.

Without the CUDA libraries some modules do not import, and then their source is read.
"""

import ast
import functools
import importlib
import inspect
import json
import sys
from pathlib import Path

import cupy

ROOT = Path(cupy.__file__).parent.parent


def from_source(name):
    """A stub with the arguments of a function or method that is defined somewhere in a package."""
    parts = name.split(".")
    depth = max(k for k in range(1, len(parts)) if ROOT.joinpath(*parts[:k]).is_dir())
    wanted = [part for part in parts[depth:] if part not in ("_interface", "cublas")]
    for path in ROOT.joinpath(*parts[:depth]).glob("cublas.py" if "cublas" in parts else "*.py"):
        node = ast.parse(path.read_text())
        for part in wanted:
            node = node and next((child for child in node.body if getattr(child, "name", "") == part), None)
        if node:
            for argument in ast.walk(node.args):
                argument.annotation = None
            node.args.defaults = [ast.Constant(None)] * len(node.args.defaults)
            return eval(f"lambda {ast.unparse(node.args)}: None")
    raise AttributeError(name)


def find(name):
    parts = name.split(".")
    for depth in range(len(parts) - 1, 0, -1):
        package = ROOT.joinpath(*parts[:depth])
        if package.is_dir() or any(package.parent.glob(f"{package.name}.*")):
            try:
                return functools.reduce(getattr, parts[depth:], importlib.import_module(".".join(parts[:depth])))
            except ImportError:
                return from_source(name)
    raise AttributeError(name)


for name, count, keywords in json.load(sys.stdin):
    try:
        real = find(name)
        if count is not None and callable(real) and not isinstance(real, cupy.ufunc):
            try:
                signature = inspect.signature(real)
            except ValueError:  # compiled without one
                continue
            signature.bind(*[None] * count, **dict.fromkeys(keywords))
    except (AttributeError, TypeError) as error:
        print(name, count, keywords, error)
