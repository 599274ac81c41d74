"""Small problems in one of a few dense shapes, so that the interior-point method is compiled once for many.

X becomes one block, of the order of its class, and constraints 0 = 0 fill up their number. Blocks that share
no entry stay apart in every step, since the zeros between them are exact. The added rows belong to no block,
so neither a step nor the certificate sees them. All of this runs in NumPy, which has nothing to compile.
"""

import dataclasses
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsdp.linalg import platforms
from jaxsdp.linalg.arrays import is_traced, unsigned
from jaxsdp.linalg.mesh import padded
from jaxsdp.model import costs
from jaxsdp.model.blockwise import layout
from jaxsdp.model.blockwise.groups import DenseGroup
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.operators.explicit import Dense
from jaxsdp.model.problem import Problem
from jaxsdp.model.solution import Solution
from jaxsdp.presolve import stored

# The order of X and the number of constraints. A step in the last class takes a few milliseconds.
_CLASSES = ((16, 32), (40, 96))
LARGEST_ORDER = _CLASSES[-1][0]

_KNOWN: "weakref.WeakKeyDictionary[Problem, Problem]" = weakref.WeakKeyDictionary()


class SizeClass(NamedTuple):
    """A step of presolve."""

    problem: Problem
    own: Problem  # before it

    def forward(self, solution: Solution) -> Solution:
        """The method reads only the state of an earlier solution."""
        m = self.problem.domain.m
        y, z = jax.device_put(
            [padded(np.asarray(each), 0, m) for each in (solution.y, solution.measurements)]
        )
        return dataclasses.replace(solution, y=y, measurements=z, _factor=None, _blocks=None)

    def backward(self, solution: Solution) -> Solution:
        n, m = self.own.n, self.own.domain.m
        # Each of the user's blocks starts at the first column.
        labels = layout.stated(n, self.own.blocks)
        first = np.searchsorted(labels, labels)
        columns = first[:, None] + np.arange(np.bincount(labels).max())
        factor = np.take_along_axis(padded(np.asarray(solution._factor)[:n, :n], 1, 2 * n), columns, axis=1)
        y, z = (np.asarray(each)[:m] for each in (solution.y, solution.measurements))
        parts: dict[str, Any] = jax.device_put({"y": y, "measurements": z, "_factor": factor})
        return dataclasses.replace(solution, **parts, _blocks=self.own.blocks)


def step_for(problem: Problem) -> SizeClass | None:
    """None for a problem that is in no class."""
    if not stored.is_linear(problem) or is_traced(problem) or problem.real != np.float64:
        return None
    fitting = [(order, m) for order, m in _CLASSES if problem.n <= order and problem.domain.m <= m]
    if not fitting or any(map(platforms.is_placed, jax.tree.leaves(problem))):
        return None
    if problem not in _KNOWN:
        _KNOWN[problem] = _in_class(problem, *fitting[0])
    return SizeClass(problem=_KNOWN[problem], own=problem)


def _in_class(problem: Problem, order: int, m: int) -> Problem:
    domain = problem.matrices
    data = stored.data_of(problem)
    matrices = stored.dense(data.entries.where(data.entries.which < data.m), m, order)
    cost = padded(padded(problem.cost.to_scipy().toarray().astype(domain.dtype), 0, order), 1, order)
    rows = np.arange(order)
    members = unsigned(np.where(rows < problem.n, rows, order)[None])
    group = DenseGroup(members=members, matrices=matrices[None], which=None)
    implied = domain.implied
    if implied is not None:
        multipliers, diagonal = (np.asarray(part) for part in implied)
        implied = Cover(
            *jax.device_put((padded(multipliers, 0, m), padded(diagonal, 0, order, constant_values=1)))
        )
    numbers = problem.offset, problem.negligible or 0, problem.n, problem.data_error or 0
    offset, negligible, used_rows, data_error = jax.device_put([problem.real.type(each) for each in numbers])
    larger = Semidefinite(
        cost=costs.from_host_dense(cost),
        operator=Dense(matrices),
        trace=domain.trace,
        # A trace that the constraints fix is also one that they limit, and so needs no code of its own.
        trace_is_bound=domain.trace_is_bound or implied is not None,
        implied=implied,
        used_rows=used_rows,
        layout=layout.Layout(groups=(group,), schur_cost=layout.rounded_cost(0)),
    )
    target = jax.tree.map(lambda ends: padded(np.asarray(ends), 0, m), problem.target)
    return jax.device_put(
        Problem(
            domain=larger,
            target=target,
            offset=offset,
            maximize=problem.maximize,
            negligible=negligible,
            data_error=data_error,
        )
    )
