"""Builds the kernels, once for each set of vector instructions. Without a compiler they are left out."""

import os
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has no stable ABI
IS_X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))
FLAGS = {  # for every build, and for AVX2
    "msvc": (["/std:c++17", "/O2", "/EHsc"], ["/arch:AVX2"]),
    "unix": (["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden", "-pthread"], ["-mavx2", "-mfma"]),
}


class Build(build_ext):
    def build_extension(self, extension: Extension) -> None:
        common, avx2 = FLAGS.get(self.compiler.compiler_type, FLAGS["unix"])
        extension.extra_compile_args = common + avx2 * extension.name.endswith("avx2")
        extension.extra_link_args = [flag for flag in common if flag == "-pthread"]
        super().build_extension(extension)


def kernels(name: str) -> Extension:
    return Extension(
        f"galahad_xp.kernels.{name}",
        ["galahad_xp/kernels/module.cpp"],
        depends=glob("galahad_xp/kernels/*.h"),
        define_macros=[("MODULE", name)] + [("Py_LIMITED_API", "0x030B0000")] * IS_STABLE,
        py_limited_api=IS_STABLE,
        optional=not os.environ.get("CIBUILDWHEEL"),  # a wheel for others must have them
    )


setup(
    ext_modules=[kernels("_baseline")] + [kernels("_avx2")] * IS_X86,
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE else {},
)
