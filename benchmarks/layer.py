"""The fit as a layer of PyTorch, beside qpth's and cvxpylayers': the passes forward and back, on batches of NNLS."""

import time

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction

import galahad_xp as gx


def ours(o, n):
    return lambda A, B: gx.torch.blls(A, B, 0, axis=-1)


def qpth(o, n):
    sides, zeros, none = -torch.eye(n, dtype=torch.float64), torch.zeros(n, dtype=torch.float64), torch.Tensor()
    # It would average the gradients of a shared matrix, and not sum them, so each problem gets its own.
    return lambda A, B: QPFunction(verbose=-1)((A.T @ A).expand(len(B), n, n), -B @ A, sides, zeros, none, none)


def cvxpylayers(o, n):
    A, b, x = cp.Parameter((o, n)), cp.Parameter(o), cp.Variable(n)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0]), [A, b], [x])
    return lambda A, B: layer(A, B)[0]


def passes(layer, A, B):
    start = time.perf_counter()
    loss = layer(A, B).square().sum()
    middle = time.perf_counter()
    gradient = torch.autograd.grad(loss, [A, B])[0]
    return middle - start, time.perf_counter() - middle, gradient


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| Batch | Layer | Forward, ms | Backward, ms | Its gradient differs from ours by |\n|---|---|--:|--:|--:|")
    for count, o, n in (64, 30, 10), (1000, 60, 20), (64, 200, 100):
        A, B = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((o, n), (count, o)))
        reference = passes(ours(o, n), A, B)[2]
        for build in ours, qpth, cvxpylayers:
            layer = build(o, n)
            *times, gradients = zip(*(passes(layer, A, B) for _ in range(3)), strict=True)
            forward, backward = (1e3 * min(each) for each in times)
            gap = "" if build is ours else f"{(gradients[0] - reference).norm() / reference.norm():.0e}"
            print(f"| {count} of {o} × {n} | {build.__name__} | {forward:.1f} | {backward:.1f} | {gap} |", flush=True)
