"""Solve one MaxCut relaxation with SCS: minimise sum(y) with Diag(y) − L / 4 ⪰ 0.

python -m bench.run_scs FILE TOL
"""

import sys

import numpy as np
import scipy.sparse

from jaxsdp.io import read_graph


def solve_maxcut(adjacency: np.ndarray, tol: float) -> float:
    import scs

    n = len(adjacency)
    cost = (np.diag(adjacency.sum(axis=1)) - adjacency) / 4
    # SCS stores a triangle, with √2 on the entries off the diagonal.
    rows, columns = np.triu_indices(n)
    diagonal = (np.flatnonzero(rows == columns), np.arange(n))
    data = {
        "A": scipy.sparse.csc_matrix((-np.ones(n), diagonal), shape=(rows.size, n)),
        "b": -cost[rows, columns] * np.where(rows == columns, 1, np.sqrt(2)),
        "c": np.ones(n),
    }
    return scs.solve(data, {"s": [n]}, eps_abs=tol, eps_rel=tol, verbose=False)["info"]["pobj"]


if __name__ == "__main__":
    print("value", solve_maxcut(read_graph(sys.argv[1]).adjacency.toarray(), float(sys.argv[2])))
