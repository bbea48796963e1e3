"""Pictures of a solve. Needs the extra `plot`."""

import itertools
import math
from typing import Any

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('galahad_xp.plot needs matplotlib: in the clone, run pip install ".[plot]"') from error

from galahad_xp.core.result import BaseResult

__all__ = ["history"]

_CURVES = {
    "primal": "primal infeasibility",
    "dual": "dual infeasibility",
    "slackness": "complementarity",
    "perturbation": "perturbation",
    "residual": "residual",
    "change": "changes of the active set",
}


def history(result: BaseResult, ax: Any = None) -> Any:
    """Draw how a solve converged, with a band for each method that ran.

    A batch shows its worst column. The scale is logarithmic, so a value of zero leaves a gap.

    Parameters
    ----------
    result : Result
        From any of the four `solve` functions.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    rows = _by_iteration(result)
    for name, label in _CURVES.items():
        values = [row.get(name) or math.nan for row in rows]
        if not all(map(math.isnan, values)):
            ax.semilogy([row["iter"] for row in rows], values, ".-", label=label)
    phases = itertools.groupby((row for row in rows if row["method"] != "start"), key=lambda row: row["method"])
    for place, (method, phase) in enumerate(phases):
        steps = [row["iter"] for row in phase]
        ax.axvspan(steps[0] - 0.5, steps[-1] + 0.5, color="0.93" if place % 2 == 0 else "white", zorder=0)
        name = method.replace("_", " ")
        ax.text(steps[0] - 0.4, 0.02, name, transform=ax.get_xaxis_transform(), rotation=90, va="bottom", color="0.4")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    first_sentence = repr(result).partition(". ")[0].splitlines()[0]
    ax.set(xlabel="iteration", title=first_sentence)
    if ax.lines:
        ax.legend()
    return ax


def _by_iteration(result: BaseResult) -> list[dict[str, Any]]:
    """A large batch runs in chunks, each of which counts its iterations from the same start. The worst counts."""
    merged: dict[int, dict[str, Any]] = {}
    for row in result.history:
        earlier = merged.get(row.iter, row)
        merged[row.iter] = row | {name: max(row[name], earlier[name]) for name in _CURVES.keys() & row & earlier.keys()}
    return [merged[step] for step in sorted(merged)]
