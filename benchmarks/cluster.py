"""Both of the Dask paths, on data eight times the memory limit of each worker in a local cluster."""

import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import galahad_xp as gx

LIMIT = 600e6


def timed(title, data, result, check):
    start = time.perf_counter()
    error, success = da.compute(check, result.success)
    seconds = time.perf_counter() - start
    print(f"{title}: {data.nbytes / 1e9:.1f} GB in {seconds:.0f} s, success {success}, mean error of x {error:.1e}")


if __name__ == "__main__":
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": LIMIT, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        rng, planted = da.random.default_rng(0), np.maximum(np.sin(np.arange(50)), 0)
        A = rng.standard_normal((12_000_000, 50), chunks=(60_000, 50))
        tall = gx.dask.blls(A, A @ planted + rng.standard_normal(12_000_000, chunks=60_000), 0)
        timed("tall A, by rows", A, tall, abs(tall.x - planted).mean())

        spectra, shares = np.random.default_rng(0).random((200, 5)), rng.random((5, 3_000_000), chunks=(5, 15_000))
        shares = shares / shares.sum(axis=0)
        pixels = shares.map_blocks(lambda block: spectra @ block, chunks=(200, 15_000), dtype=float)
        scene = gx.dask.sllsb(spectra, pixels + 0.01 * rng.standard_normal(pixels.shape, chunks=pixels.chunks))
        timed("a scene, by columns", pixels, scene, abs(scene.x - shares).mean())
