"""A pickle names the module of each class, so the modules of earlier releases stay importable."""

import sys

from galahad_xp.inputs import matrices
from galahad_xp.linalg import dense

sys.modules["galahad_xp.linalg.schemes"] = matrices  # StoredMatrix
sys.modules["galahad_xp.backends.dense"] = dense  # DenseMatrix
