"""With `pytest -p support.scipy_alone`, the kernels and the factorization libraries beside SciPy are not found."""

import sys

assert "galahad_xp" not in sys.modules, "this plugin must load before the library does"
sys.modules.update(qdldl=None, rslab=None)
sys.modules["galahad_xp.kernels._baseline"] = None
