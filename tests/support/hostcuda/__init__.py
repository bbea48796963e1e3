"""The real CuPy wheel, run on the CPU. Import this before CuPy, as `pytest -p support.hostcuda` does.

CuPy's own Python and compiled layers run unchanged. Each CUDA kernel, its own or ours, is compiled by g++ and run.
Only the CUDA runtime, the driver and the closed libraries are imitated. So this shows nothing about speed, about what
threads do at the very same time, or about those libraries' accuracy. It needs x86-64 Linux, and the folder that
`ci/cuda` fills, named by CUDA_PACKAGES.
"""

import ctypes
import os
import sys

assert "cupy" not in sys.modules, "this must load before CuPy does"
sys.path.append(_packages := os.environ["CUDA_PACKAGES"])
ctypes.CDLL(f"{_packages}/nvidia/cuda_nvrtc/lib/libnvrtc.so.12", ctypes.RTLD_GLOBAL)

from . import device, kernels  # noqa: E402

# isort: split
from . import dense, sparse  # noqa: E402, F401

# isort: split
from . import algorithms, cudss  # noqa: E402, F401

kernels.take_over_compiler()
COUNT = device.COUNT
