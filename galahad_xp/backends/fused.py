"""Elementwise steps of the inner loops, each as one CUDA kernel. A launch costs more than a short array does."""

import cupy


def _kernel(name: str, inputs: str, expression: str) -> cupy.ElementwiseKernel:
    declared = ", ".join(f"float64 {argument}" for argument in inputs.split())
    return cupy.ElementwiseKernel(declared, "float64 result", f"result = {expression}", f"galahad_xp_{name}")


clip = _kernel("clip", "v least most", "least > v ? least : most < v ? most : v")
quotient = _kernel("quotient", "top bottom", "bottom > 0 ? top / bottom : 0")
moved = _kernel("moved", "x alpha p", "x + alpha * p")
