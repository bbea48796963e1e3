"""The constraints of an MPS file, read by HiGHS."""

import gzip
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp.core.errors import InputError


def read_mps(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the polyhedron of an MPS file, plain or gzipped. Needs the extra `mps`.

    Returns
    -------
    dict
        `A`, `c_l`, `c_u`, `x_l` and `x_u`, ready for ``wcp.solve(**read_mps(path))``. The objective and
        any marks of integrality are left out.
    """
    try:
        import highspy
    except ImportError as error:
        raise ImportError("read_mps needs highspy: install galahad-xp[mps]") from error

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)  # the least that it allows
    # HiGHS goes by a file's suffix, and not every build of it reads gzip.
    with open(path, "rb") as file, tempfile.TemporaryDirectory() as folder:
        packed = file.peek(2)[:2] == b"\x1f\x8b"
        plain = Path(folder) / "problem.mps"
        try:
            with plain.open("wb") as copy:
                shutil.copyfileobj(gzip.GzipFile(fileobj=file) if packed else file, copy)
        except (gzip.BadGzipFile, EOFError) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}") from None
        status = highs.readModel(str(plain))
    lp = highs.getLp()
    if status == highspy.HighsStatus.kError or lp.num_col_ == 0:
        raise InputError(f"{path} could not be read as an MPS file")
    stored = lp.a_matrix_
    A = sp.csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_), dtype=float)
    bounds = {"c_l": lp.row_lower_, "c_u": lp.row_upper_, "x_l": lp.col_lower_, "x_u": lp.col_upper_}
    return {"A": A.tocsr(), **{name: np.array(values, float) for name, values in bounds.items()}}
