"""A caller's cohorts, which may be labels of any kind, and their totals."""

from typing import Any

import numpy as np

from galahad_xp.backends.detect import HOST, home_of
from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array, ArrayLike
from galahad_xp.inputs import checks


def numbered(backend: Backend, cohort: ArrayLike, n: int) -> tuple[Array, Any]:
    """The number of each variable's cohort, and the labels in that order, which is sorted.

    A variable that is in no cohort gets the number after the last.
    """
    xp, is_host = backend.xp, home_of(cohort) is HOST
    cohort = cohort.tolist() if np.ma.isMaskedArray(cohort) else cohort  # which gives None for a masked label
    labels = np.asarray(cohort, None if hasattr(cohort, "dtype") else object) if is_host else cohort
    if tuple(labels.shape) != (n,):
        raise InputError(f"cohort must have shape ({n},), not {tuple(labels.shape)}")
    if is_host and labels.dtype.kind not in "iufb":
        numbers, names = _by_name(labels.tolist())
        return backend.asarray(numbers, xp.int64), names
    whole = home_of(cohort).xp.isdtype(labels.dtype, "integral")  # a double would merge long identifiers
    labels = backend.asarray(labels, xp.int64) if whole else checks.real_array(backend, labels, "cohort")
    names = xp.sort(xp.unique_values(labels[labels >= 0]))
    return xp.where(labels >= 0, xp.searchsorted(names, labels), names.shape[0]), names


def _by_name(labels: list[Any]) -> tuple[Any, Any]:
    try:
        distinct = sorted(label for label in set(labels) if not _is_none(label))
    except TypeError as error:
        raise InputError(f"the labels in cohort must be of one kind, which can be sorted: {error}") from None
    numbers = dict.fromkeys(labels, len(distinct)) | {label: number for number, label in enumerate(distinct)}
    return np.fromiter(map(numbers.__getitem__, labels), int), np.fromiter(distinct, object)


def _is_none(label: Any) -> bool:
    if isinstance(label, int | float | np.number):
        return not label >= 0
    return label is None or type(label).__name__ in ("NAType", "NaTType")


def labels_of(names: Any) -> list[Any]:
    return home_of(names).to_host(names).tolist()


def totals_of(backend: Backend, total: Any, names: Any) -> Array:
    """A column with the total of each cohort. A dict or a Series has them by label."""
    if hasattr(total, "keys"):
        labels = labels_of(names)
        if missing := [label for label in labels if label not in total]:
            raise InputError(f"total has no entry for cohort {missing[0]!r}")
        if unknown := list(dict(total).keys() - labels):
            raise InputError(f"total has an entry for {unknown[0]!r}, but no variable is in that cohort")
        total = [total[label] for label in labels]
    return checks.as_columns(backend, checks.finite_array(backend, total, "total"), "total", names.shape[0])
