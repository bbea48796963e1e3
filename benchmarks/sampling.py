"""From an MPS file to a worst effective sample size of 400: sampling.py FILE [largest dikin polyround]

Each way of rounding the set feeds the same sampler of hopsy's. Times are those of the processor.
"""

import argparse
import time

import hopsy
import numpy as np
from PolyRound.api import PolyRoundApi
from PolyRound.mutable_classes.polytope import Polytope

import galahad_xp as gx

CHAINS, DRAWS = 4, 50  # each chain makes at least so many draws between two looks at the sample
SWEEPS = 20  # the steps between two draws, for each dimension


def ours(model, axes):
    """(B, h, T, x), for the set x + T u with B u <= h."""
    found = gx.wcp.solve(**model, axes=axes)
    return *found.rounded, found.axes, found.x


def polyround(model):
    A, equal = model["A"].toarray(), model["c_l"] == model["c_u"]
    rows = np.r_[np.eye(A.shape[1]), A[~equal]]
    bounds = np.r_[model["x_u"], model["c_u"][~equal], -model["x_l"], -model["c_l"][~equal]]
    finite = np.isfinite(bounds)
    polytope = Polytope(np.r_[rows, -rows][finite], bounds[finite], A[equal], model["c_l"][equal])
    found = PolyRoundApi.simplify_transform_and_round(polytope)
    return found.A.values, found.b.values, found.transformation.values, found.shift.values


ROUNDINGS = {"largest": lambda model: ours(model, "largest"), "dikin": lambda model: ours(model, True)}
ROUNDINGS["polyround"] = polyround


def sample(B, h, T, goal, limit):
    """Yields the seconds spent in the sampler, and the effective sample size of each variable that moves."""
    d, spent, draws = B.shape[1], 0.0, []
    T = T[np.linalg.norm(T, axis=1) > 1e-9]
    problem, proposal = hopsy.Problem(B, h), hopsy.UniformCoordinateHitAndRunProposal
    chains = [hopsy.MarkovChain(problem, proposal, starting_point=np.zeros(d)) for _ in range(CHAINS)]
    streams = [hopsy.RandomNumberGenerator(0, chain) for chain in range(CHAINS)]
    while True:
        begun = time.process_time()
        draws.append(hopsy.sample(chains, streams, max(DRAWS, sum(u.shape[1] for u in draws) // 6), SWEEPS * d)[1])
        spent += time.process_time() - begun
        u = np.concatenate(draws, axis=1)
        sizes = hopsy.ess(u[:, u.shape[1] // 10 :] @ T.T).ravel()  # the first tenth is the warm-up
        yield spent, sizes
        if sizes.min() >= goal or spent > limit:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("roundings", nargs="*", default=list(ROUNDINGS))
    parser.add_argument("--goal", type=float, default=400)
    parser.add_argument("--limit", type=float, default=3600, help="seconds of sampling")
    args = parser.parse_args()
    for name in args.roundings:
        begun = time.process_time()
        B, h, T, _ = ROUNDINGS[name](gx.wcp.read_mps(args.file))
        print(f"{name}: {B.shape[0]} sides in {B.shape[1]} dimensions, {time.process_time() - begun:.1f} s", flush=True)
        for spent, sizes in sample(B, h, T, args.goal, args.limit):
            print(f"  {spent:.0f} s of sampling: worst {sizes.min():.0f}, median {np.median(sizes):.0f}", flush=True)


if __name__ == "__main__":
    main()
