"""A problem's data on the host, and a problem like it from other data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import Joined
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.model.operators.explicit import Dense, from_coordinates
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Interval, Target
from jaxsdp.presolve import structure


class Data(NamedTuple):
    """In double precision."""

    entries: Coordinates  # the nonzeros of the Aᵢ, and then of C as matrix number m
    lower: np.ndarray
    upper: np.ndarray
    n: int

    @property
    def m(self) -> int:
        return self.lower.size

    def combination(self, weights: np.ndarray) -> scipy.sparse.csr_array:
        """Σ weights[i] · Aᵢ + weights[m] · C."""
        which, rows, columns, values = self.entries.where(weights[self.entries.which] != 0)
        upper = scipy.sparse.csr_array((weights[which] * values, (rows, columns)), (self.n, self.n))
        return scipy.sparse.csr_array(upper + scipy.sparse.triu(upper, 1).T.conj())


def is_stored(problem: Problem) -> bool:
    """Whether the problem has stored matrices, and no form that a solver relies on."""
    domain = problem.domain
    has_entries = type(domain) is Semidefinite and domain.operator.has_entries and domain.cover is None
    return has_entries and type(problem.target) in (Equality, Interval, Joined) and problem.domain.m > 0


def is_linear(problem: Problem) -> bool:
    """Whether it also has only linear constraints, and no loss."""
    return is_stored(problem) and not isinstance(problem.target, Joined)


def data_of(problem: Problem) -> Data:
    cost = scipy.sparse.triu(problem.cost.to_scipy()).tocoo()
    rows, columns = (axis.astype(np.int64) for axis in cost.coords)
    of_cost = Coordinates(np.full(rows.size, problem.domain.m), rows, columns, cost.data)
    entries = Coordinates.joined([problem.matrices.operator.coordinates(), of_cost])
    entries = entries._replace(values=entries.values.astype(np.result_type(problem.domain.dtype, float)))
    ends = problem.target.enclosure()
    assert ends is not None
    lower, upper = (np.asarray(end, float) for end in ends)
    return Data(entries=entries.where(entries.values != 0), lower=lower, upper=upper, n=problem.n)


def dense(entries: Coordinates, m: int, n: int) -> Any:
    """The Hermitian matrices (m, n, n) with these upper triangles."""
    matrices = np.zeros((m, n, n), entries.values.dtype)
    matrices[entries.which, entries.columns, entries.rows] = entries.values.conj()
    matrices[entries.which, entries.rows, entries.columns] = entries.values
    return matrices


def rebuilt(like: Problem, data: Data, blocks: tuple[int, ...] | None) -> Problem:
    """The problem with these data. It has the sense, the offset, the trace and the types of `like`."""
    domain = like.matrices
    entries = data.entries.where(data.entries.which < data.m)
    cost = data.combination(np.append(np.zeros(data.m), [1]))
    operator: Operator
    if isinstance(domain.operator, Dense):
        operator = jax.device_put(Dense(dense(entries, data.m, data.n)))
    else:
        operator = from_coordinates(data.m, data.n, entries)
    new = Semidefinite(
        cost=costs.from_host(cost, domain.dtype),
        operator=inputs.with_precision(operator, like.real),
        trace=domain.trace,
        trace_is_bound=domain.trace is not None and domain.trace_is_bound,
    )
    target: Target = like.target
    if isinstance(target, Interval):
        target = Interval(data.lower, data.upper).checked_for(data.m, like.real)
    new, target = structure.exploit(new, target, cost, blocks)
    return dataclasses.replace(like, domain=new, target=target, blocks=blocks)
