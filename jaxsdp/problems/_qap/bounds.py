"""What is known of an assignment's cost without any relaxation, on the host."""

import numpy as np

# Doubles hold every whole number up to this.
_EXACT = 2.0**53


def gilmore_lawler(A: np.ndarray, B: np.ndarray, real: np.dtype) -> np.floating:
    """The lower bound of Gilmore and Lawler, by rows or by columns, rounded down to this type."""
    bound = max(_by_rows(A, B), _by_rows(A.T, B.T))
    if not granularity(A, B):
        bound -= A.size * np.finfo(float).eps * _largest_cost(A, B)
    rounded = real.type(bound)
    return rounded if float(rounded) <= bound else np.nextafter(rounded, real.type(-np.inf))


def _by_rows(A: np.ndarray, B: np.ndarray) -> float:
    """Item i at place a costs at least its row of A, ascending, times that row of B, descending."""
    from scipy.optimize import linear_sum_assignment  # which is slow to import

    n = len(A)
    first, second = (np.sort(matrix[~np.eye(n, dtype=bool)].reshape(n, n - 1)) for matrix in (A, B))
    least = np.outer(A.diagonal(), B.diagonal()) + first @ second[:, ::-1].T
    return float(least[linear_sum_assignment(least)].sum())


def granularity(A: np.ndarray, B: np.ndarray) -> int:
    """A whole number that divides every permutation's cost, or 0 if none is known."""
    is_whole = all(np.array_equal(each, each.round()) and np.abs(each).max() < _EXACT for each in (A, B))
    if not is_whole or _largest_cost(A, B) >= _EXACT:
        return 0
    first, second = (int(np.gcd.reduce(matrix.astype(np.int64), axis=None)) for matrix in (A, B))
    is_symmetric = np.array_equal(A, A.T) and np.array_equal(B, B.T)
    comes_in_pairs = is_symmetric and not (A.diagonal().any() and B.diagonal().any())
    return max(first * second * (2 if comes_in_pairs else 1), 1)


def _largest_cost(A: np.ndarray, B: np.ndarray) -> float:
    return float(np.abs(A).sum() * np.abs(B).max())
