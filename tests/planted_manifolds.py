"""Seeded SDPs with each kind of constraint that a factor can keep exactly, and a planted optimum."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxsdp
from jaxsdp import Status
from jaxsdp.solvers.low_rank.structured.solver import StructuredLowRank
from tests.verdicts import Limit, Outcome

ORDER, RANK = 72, 3
KINDS = ["diagonal", "blocks", "free rows", "semidefinite", "others", "partial trace", "given trace"]
# The planted value is computed in floating point, and is no more accurate than this.
_VALUE_ERROR = 1e-9


class Instance(NamedTuple):
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    trace: float | None
    value: float

    def problem(self):
        table = scipy.sparse.csr_array(self.A.reshape(len(self.A), -1))
        return jaxsdp.sdp(scipy.sparse.csr_array(self.C), table, self.b, trace=self.trace)


def _unit(i, j):
    matrix = np.zeros((ORDER, ORDER))
    matrix[i, j] = matrix[j, i] = 1
    return matrix


def instance(kind, seed=0):
    """The slack is a sum of squares of short relations among U's rows."""
    rng = np.random.default_rng(seed)
    U = rng.normal(size=(ORDER, RANK))
    places = [(i, i) for i in range(0, ORDER, 3 if "trace" in kind else 1)]
    if kind in ("blocks", "free rows"):
        starts = [first for first in range(0, ORDER, 3) if kind == "blocks" or first % 9]
        for first in starts:
            U[first : first + 3] = np.linalg.qr(U[first : first + 3])[0] * rng.uniform(1, 2, (3, 1))
        places = [(first + i, first + j) for first in starts for i in range(3) for j in range(i, 3)]
    if kind == "others":
        places += [(i, i + 2) for i in range(0, ORDER - 2, 5)]
    A = [_unit(*place) for place in places]
    if kind == "semidefinite":
        U -= U.mean(axis=0)
        A.append(np.ones((ORDER, ORDER)))
    if kind == "partial trace":
        A.append(np.diag(2.0 * (np.arange(ORDER) > 1)))
    A = np.array(A)
    b = np.einsum("kij,ij->k", A, U @ U.T)
    b[np.abs(b) < 1e-10] = 0

    slack = np.zeros((ORDER, ORDER))
    for first in range(ORDER - 7):
        relations = np.linalg.svd(U[first : first + 8])[0][:, RANK:]
        slack[first : first + 8, first : first + 8] += relations @ relations.T
    y = np.where(b != 0, rng.uniform(0.001, 0.002, len(b)), 0)
    trace = np.sum(U**2) if kind == "given trace" else None
    return Instance(C=slack + np.tensordot(y, A, 1), A=A, b=b, trace=trace, value=y @ b)


def sweep(kinds: Iterable[str], seeds: Iterable[int], limits: Iterable[Limit]) -> list[Outcome]:
    outcomes = []
    for kind, seed, limit in itertools.product(kinds, seeds, limits):
        planted = instance(kind, seed)
        with jax.enable_x64(True):
            solution = jaxsdp.solve(planted.problem(), StructuredLowRank(), **limit._asdict())
        outcome = Outcome(
            solver="StructuredLowRank",
            bits=64,
            with_trace=planted.trace is not None,
            family=kind,
            seed=seed,
            limit=limit,
            status=Status(int(solution.status)),
            objective=float(solution.objective),
            bound=float(solution.bound),
            atol=float(solution.atol),
            value=planted.value * (1 + _VALUE_ERROR),
        )
        outcomes.append(outcome)
    return outcomes
