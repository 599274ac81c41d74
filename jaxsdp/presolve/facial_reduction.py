"""Facial reduction: the problem in R, for X = V R V* on a face that `faces` has found, and the way back.

The reduced problem has the same constraints. Those that exposed the face are empty in it.

Its multipliers make the slack S semidefinite on the face, V* S V, which proves the bound. Off the face that
takes a multiplier for the exposing constraints, which must grow without limit if the dual optimum is not
attained. The way back gives them one that makes S semidefinite to within √eps of its norm.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from jaxsdp.model.blockwise.layout import components
from jaxsdp.model.operators.base import Coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.model.status import RUNNING, Status
from jaxsdp.model.targets import Interval
from jaxsdp.presolve import faces, stored
from jaxsdp.presolve.faces import Face
from jaxsdp.presolve.stored import Data

# The reduced matrices may have this many entries more than the given ones.
_MOST_FILL = 2**24
# The roundings in one entry of V* M V, as a multiple of its terms. An entry within them of zero is zero.
_ROUNDINGS = 8


class Reduction(NamedTuple):
    """A step of presolve."""

    problem: Problem
    face: Face
    data: Data  # of the problem before this step
    exposing: np.ndarray  # (m,): weights that combine the constraints into a matrix with the null space V
    errors: Coordinates | None  # limits on the rounding in the reduced entries; None if those are exact
    blocks: tuple[int, ...] | None  # before this step

    def forward(self, solution: Solution) -> Solution:
        if solution._factor is None:
            return solution
        factor = self.face.left_inverse @ np.asarray(solution._factor)
        return dataclasses.replace(
            solution,
            y=jax.device_put(np.where(self.exposing != 0, 0, np.asarray(solution.y))),
            _factor=jax.device_put(factor.astype(self.problem.domain.dtype)),
            _blocks=self.problem.blocks,
        )

    def backward(self, solution: Solution) -> Solution:
        dtype = self.problem.domain.dtype
        factor = np.asarray(solution._factor)
        y = np.where(self.exposing != 0, 0, np.asarray(solution.y, float))
        allowance = self._allowance(factor, y)
        real = self.problem.real
        if int(solution._code) not in (RUNNING, Status.NOT_FINITE, Status.UNBOUNDED) and self.exposing.any():
            y += self.problem.sign * self.exposing * self._exposing_multiplier(solution, y)
        changes = {
            "bound": _outwards(float(solution.bound), self.problem.sign * allowance, real),
            "y": y.astype(real),
            "_factor": (self.face.basis @ factor).astype(dtype),
        }
        return dataclasses.replace(solution, **jax.device_put(changes), _blocks=self.blocks)

    def _allowance(self, factor: np.ndarray, y: np.ndarray) -> float:
        """What the rounding in the reduced data can change in the Lagrangian, for a matrix of R's size."""
        if self.errors is None:
            return 0.0
        which, rows, columns, values = self.errors
        roots = np.linalg.norm(factor, axis=1)
        total = 2 * np.sum(np.append(np.abs(y), [1])[which] * values * roots[rows] * roots[columns])
        return float(np.nan_to_num(total))

    def _exposing_multiplier(self, solution: Solution, y: np.ndarray) -> float:
        """A t ≥ 0 for which Z + t W ⪰ 0, where Z = −sign · S is semidefinite on the face and W exposes it."""
        sign = self.problem.sign
        is_ray = int(solution._code) == Status.INFEASIBLE
        slack = self.data.combination(sign * np.append(y, [0 if is_ray else -1]))
        exposing = self.data.combination(np.append(self.exposing, [0]))
        labels = components(self.data.n, *(abs(slack) + abs(exposing)).nonzero())
        is_pivot = np.ones(self.data.n, bool)
        is_pivot[self.face.kept] = False
        shift = 0.0 if is_ray else self._trace_multiplier(solution, y)

        needed = [0.0]
        for label in np.unique(labels[is_pivot]):
            rows = np.flatnonzero(labels == label)
            if rows.size <= faces.LARGEST_ORDER:
                block = slack[rows][:, rows].toarray() + shift * np.eye(rows.size)
                basis = self.face.basis[rows][:, np.flatnonzero(labels[self.face.kept] == label)]
                pivots = rows[is_pivot[rows]]
                needed.append(
                    _least_multiple(block, basis, is_pivot[rows], exposing[pivots][:, pivots].toarray())
                )
        return 2 * max(needed)

    def _trace_multiplier(self, solution: Solution, y: np.ndarray) -> float:
        """The λ in the bound h*(y) + offset + λ · trace."""
        trace = self.problem.matrices.trace
        if trace is None or not np.isfinite(solution.bound):
            return 0.0
        sign = self.problem.sign
        ends = np.where(y == 0, 0, np.where(sign * y > 0, self.data.upper, self.data.lower))
        return sign * (float(solution.bound) - float(self.problem.offset) - y @ ends) / float(trace)


def _outwards(bound: float, change: float, real: np.dtype) -> np.ndarray:
    """bound + change, rounded further in the direction of the change."""
    moved = np.asarray(bound + change, real)
    return np.nextafter(moved, real.type(np.copysign(np.inf, change))) if change else moved


def _least_multiple(slack: np.ndarray, basis: csr_array, is_pivot: np.ndarray, exposing: np.ndarray) -> float:
    """The least t for which slack + t W is semidefinite, by a Schur complement. W is given on the pivots."""
    on_face = basis.T.conj() @ (slack @ basis)
    values, vectors = np.linalg.eigh(on_face)
    # A smaller floor would call for a t whose own rounding spoils more than it gains.
    floor = np.finfo(float).eps ** 0.5 * np.abs(slack).max() + np.finfo(float).tiny
    coupling = (slack[is_pivot] @ basis) @ vectors
    complement = (coupling / np.maximum(values, floor)) @ coupling.conj().T - slack[is_pivot][:, is_pivot]
    return scipy.linalg.eigh(complement, exposing, eigvals_only=True)[-1]


def reduce_once(problem: Problem) -> Reduction | None:
    """None if no face is found, or if none leaves a problem of reasonable size."""
    data = stored.data_of(problem)
    eps = float(np.finfo(problem.real).eps)
    exposing = faces.exposing_weights(data, eps)
    if not exposing.any():
        # A limit on the trace comes from a definite matrix, which has no null vector.
        face = None if problem.is_bounded else faces.without_shared_null_vectors(data, eps)
        return None if face is None else _reduction(problem, data, face, exposing)

    # The sparse basis is the better one, but only an orthonormal one keeps the trace.
    matrix = data.combination(np.append(exposing, [0]))
    fallback = None
    for orthonormal in (True,) if problem.matrices.trace is not None else (False, True):
        face = faces.null_space(matrix, eps, orthonormal)
        reduction = None if face is None else _reduction(problem, data, face, exposing)
        if reduction is not None and (reduction.problem.is_bounded or not problem.is_bounded):
            return reduction
        fallback = fallback or reduction
    return fallback


def _reduction(problem: Problem, data: Data, face: Face, exposing: np.ndarray) -> Reduction | None:
    entries = data.entries.where(np.append(exposing == 0, [True])[data.entries.which]).mirrored()
    lengths = np.diff(face.basis.indptr).astype(float)
    if (
        not face.kept.size
        or lengths[entries.rows] @ lengths[entries.columns] > entries.rows.size + _MOST_FILL
    ):
        return None
    reduced, terms = _restricted(entries, face.basis, data.m + 1)
    is_kept = np.abs(reduced.values) > (
        0 if face.is_selection else _ROUNDINGS * np.finfo(problem.real).eps * terms.values
    )
    as_stored = np.where(is_kept, reduced.values.astype(problem.domain.dtype), 0)
    errors = np.abs(reduced.values - as_stored) + _ROUNDINGS * np.finfo(float).eps * terms.values
    reduced = reduced.where(is_kept)

    # An empty inequality that holds with equality would leave its slack no interior.
    lower = data.lower
    upper = data.upper
    if isinstance(problem.target, Interval):
        is_met = (np.bincount(reduced.which, minlength=data.m + 1)[:-1] == 0) & (lower <= 0) & (upper >= 0)
        lower = np.where(is_met, -np.inf, lower)
        upper = np.where(is_met, np.inf, upper)
    new = Data(entries=reduced, lower=lower, upper=upper, n=face.kept.size)
    return Reduction(
        problem=stored.rebuilt(problem, new, _remaining_blocks(problem.blocks, face.kept)),
        face=face,
        data=data,
        exposing=exposing,
        errors=None if face.is_selection else terms._replace(values=errors),
        blocks=problem.blocks,
    )


def _restricted(entries: Coordinates, basis: csr_array, count: int) -> tuple[Coordinates, Coordinates]:
    """V* M V on and above the diagonal, for each of the matrices, and the magnitudes of the terms in it."""
    n, k = basis.shape

    def times(entries: Coordinates, basis: csr_array) -> Coordinates:
        """The entries of (M V)*."""
        keys, numbers = np.unique(entries.which * n + entries.rows, return_inverse=True)
        product = (csr_array((entries.values, (numbers, entries.columns)), (keys.size, n)) @ basis).tocoo()
        which, rows = np.divmod(keys[product.row], n)
        return Coordinates(which, product.col.astype(np.int64), rows, product.data.conj())

    def congruent(entries: Coordinates, basis: csr_array) -> Coordinates:
        whole = times(times(entries, basis), basis)
        return whole.where(whole.rows <= whole.columns)

    terms = congruent(entries._replace(values=np.abs(entries.values)), abs(basis))
    which, rows, columns, values = congruent(entries, basis)
    table = csr_array((values, (which, rows * k + columns)), (count, k * k))
    values = table[terms.which, terms.rows * k + terms.columns] if terms.which.size else values
    return terms._replace(values=np.where(terms.rows == terms.columns, values.real, values)), terms


def _remaining_blocks(blocks: tuple[int, ...] | None, kept: np.ndarray) -> tuple[int, ...] | None:
    if blocks is None:
        return None
    sizes = np.diff(np.searchsorted(kept, np.cumsum([0, *map(abs, blocks)])))
    return tuple(int(np.sign(order) * size) for order, size in zip(blocks, sizes, strict=True) if size)
