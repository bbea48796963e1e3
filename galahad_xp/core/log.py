"""Printed output."""

import sys
from collections.abc import Mapping
from typing import Any

from galahad_xp.core.options import STANDARD_OUTPUT, CommonOptions
from galahad_xp.core.specfile import unquoted


class Log:
    """Prints lines and tables as `print_level`, `out`, `error` and `prefix` direct."""

    def __init__(self, control: CommonOptions) -> None:
        self._control = control
        self._columns: tuple[str, ...] = ()
        self.level = control.print_level if control.out >= 0 else 0

    def say(self, text: str, level: int = 1) -> None:
        if self.level >= level:
            self._print(text, self._control.out)

    def complain(self, text: str) -> None:
        if self._control.print_level > 0 and self._control.error > 0:
            self._print(text, self._control.error)

    def row(self, figures: Mapping[str, Any]) -> None:
        """Print one line of a table, under a new heading whenever the columns change."""
        cells = {name: _cell(name, value) for name, value in figures.items()}
        if self._columns != tuple(cells):
            self._columns = tuple(cells)
            self.say(" ".join(name.rjust(len(cell)) for name, cell in cells.items()))
        self.say(" ".join(cells.values()))

    def _print(self, text: str, unit: int) -> None:
        prefix = unquoted(self._control.prefix)
        for line in text.splitlines():
            print(prefix + line, file=sys.stdout if unit == STANDARD_OUTPUT else sys.stderr, flush=True)


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        text = {"obj": f"{value:17.10e}", "time": f"{value:7.3f}"}.get(name, f"{value:9.2e}")
    else:
        text = f"{value:>6}"
    return text.rjust(len(name))
