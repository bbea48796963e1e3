"""Scripts for GALAHAD's Python modules. `python scripts.py PACKAGE` runs them all, and prints JSON."""

import importlib
import json
import sys

import numpy as np
import scipy.sparse as sp

GENERAL = ["coordinate", "sparse_by_rows", "sparse_by_columns", "dense", "dense_by_columns"]
SYMMETRIC = ["coordinate", "sparse_by_rows", "dense", "diagonal", "scaled_identity", "identity", "zero"]
DESIGN, OBSERVED = np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 1]]), [0.0, 2, 1, 2]


def stored(scheme, M, symmetric=False):
    """(ne, row, col, ptr) and the values."""
    if scheme in ("coordinate", "sparse_by_rows", "sparse_by_columns"):
        packed = (sp.csc_array if scheme == "sparse_by_columns" else sp.csr_array)(M)
        row, col = (index.astype(int) for index in packed.tocoo().coords)
        indices = {"coordinate": (row, col, None), "sparse_by_rows": (None, col, packed.indptr.astype(int))}
        return (packed.nnz, *indices.get(scheme, (row, None, packed.indptr.astype(int)))), packed.data
    values = {
        "dense": M[np.tril_indices(len(M))] if symmetric else M.ravel(),
        "dense_by_columns": M.ravel("F"),
        "diagonal": np.arange(1.0, len(M) + 1),
    }.get(scheme, np.array([2.0]))
    return (len(values), None, None, None), values


def keys(record):
    return {key: keys(value) if isinstance(value, dict) else type(value).__name__ for key, value in record.items()}


def run_blls(blls, scheme, sigma=0.0, w=None, x_s=None):
    options = blls.initialize()
    options["exact_arc_search"] = False
    options["sbls_options"]["symmetric_linear_solver"] = "sytr "
    (ne, row, col, ptr), values = stored(scheme, DESIGN)
    blls.load(3, 4, scheme, ne, row, col, 0 if ptr is None else len(ptr), ptr, options)
    x_l, x_u = np.array([-1, -np.inf, 0]), np.array([np.inf, 1, 2])
    answer = blls.solve(3, 4, ne, values, np.array(OBSERVED), sigma, x_l, x_u, np.zeros(3), np.zeros(3), w, x_s)
    inform = blls.information()
    blls.terminate()
    return [*answer, inform["status"], inform["obj"]]


def run_sllsb(sllsb, scheme, cohort=None):
    A, b = (DESIGN, OBSERVED) if cohort is None else (np.eye(6, 5) - np.eye(6, 5, -1), [0.0, 2, 1, 2, 1, 2])
    (o, n), m, options = A.shape, 1 if cohort is None else 2, sllsb.initialize()
    options |= {"symmetric_linear_solver": "sytr ", "maxit": 20}
    (ne, row, col, ptr), values = stored(scheme, A)
    sllsb.load(n, o, m, scheme, ne, row, col, 0 if ptr is None else len(ptr), ptr, cohort, options)
    answer = sllsb.solve(n, o, m, ne, values, np.array(b), 0.0, np.zeros(n), np.zeros(m), np.zeros(n), None, None)
    inform = sllsb.information()
    sllsb.terminate()
    return [*answer[:4], inform["status"], inform["obj"]]


def run_sbls(sbls, scheme):
    options = sbls.initialize() | {"preconditioner": 2, "symmetric_linear_solver": "sytr "}
    H, H_val = stored("identity" if scheme == "zero" else scheme, np.array([[1.0, 0, 0], [0, 2, 0], [4, 0, 3]]), True)
    A_type = scheme if scheme in GENERAL else "coordinate"
    A, A_val = stored(A_type, np.array([[2.0, 1, 0], [0, 1, 1]]))
    C, C_val = stored(scheme, np.array([[0.0, 0], [1, 0]]), True)
    sbls.load(3, 2, "identity" if scheme == "zero" else scheme, *H, A_type, *A, scheme, *C, options)
    sbls.factorize_matrix(3, 2, H[0], H_val, A[0], A_val, C[0], C_val)
    solution, inform = sbls.solve_system(3, 2, np.array([7.0, 4, 8, 2, 1])), sbls.information()
    sbls.terminate()
    return [solution, inform["status"], inform["preconditioner"]]


def run_wcp(wcp, scheme):
    """GALAHAD gives its sides unequal targets, so the set is one whose symmetry leaves no choice."""
    options, (A, values) = wcp.initialize(), stored(scheme, np.array([[2.0, 1, 0], [0, 1, 1]]))
    wcp.load(3, 2, scheme, *A, options | {"stop_c": 1e-9, "stop_d": 1e-9, "stop_p": 1e-9})
    bounds = map(np.array, ([2.0, 2], [4.0, 2], [0.0, 0, -1], [2.0, 2, 3]))
    x, c, *_, x_stat, c_stat = wcp.find_wcp(
        3, 2, A[0], values, *bounds, *(np.zeros(size) for size in (3, 2, 2, 3, 3, 3))
    )
    inform = wcp.information()
    wcp.terminate()
    return [x, c, x_stat, c_stat, inform["status"], inform["x_implicit"]]


def run_all(package):
    blls, sllsb, sbls, wcp = modules = [
        importlib.import_module(f"{package}.{name}") for name in ("blls", "sllsb", "sbls", "wcp")
    ]
    answers = {f"blls {scheme}": run_blls(blls, scheme) for scheme in GENERAL}
    answers["blls weighted"] = run_blls(blls, "coordinate", 1.0, np.array([1.0, 2, 1, 3]), np.array([0.5, 0.5, 0.5]))
    answers |= {f"sllsb {scheme}": run_sllsb(sllsb, scheme) for scheme in GENERAL}
    answers["sllsb cohorts"] = run_sllsb(sllsb, "coordinate", np.array([0, 1, -1, 0, 1]))
    answers |= {f"sbls {scheme}": run_sbls(sbls, scheme) for scheme in SYMMETRIC}
    answers |= {f"wcp {scheme}": run_wcp(wcp, scheme) for scheme in GENERAL[:2] + GENERAL[3:4]}
    records = [
        [json.loads(json.dumps(module.initialize()).replace("  ", "").replace(' "', '"')), keys(module.information())]
        for module in modules
    ]
    return {"answers": {name: np.hstack(parts).tolist() for name, parts in answers.items()}, "records": records}


if __name__ == "__main__":
    print("\n" + json.dumps(run_all(sys.argv[1])))
