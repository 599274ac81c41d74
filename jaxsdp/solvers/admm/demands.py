"""Which problems ADMM takes, and what one of its steps costs."""

import math

import jax
import numpy as np

from jaxsdp.model.blockwise.factors import stack_shapes
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.joined import Joined
from jaxsdp.model.losses import LeastSquares
from jaxsdp.model.problem import Problem
from jaxsdp.solvers.base import Demands

# A step's work, in operations of a matrix product: for each cube of a block's order, for each entry of a
# block, and for each number that the operator stores.
_EIGENSOLVER = 7
_PASSES_OVER_BLOCK = 3000
_PASSES_OVER_OPERATOR = 200
# The points that Anderson acceleration remembers, by the most numbers in a point. A longer history saves
# steps, but a large one takes as long to read as the eigendecomposition does.
_HISTORY_LENGTHS = {2**17: 20, 2**21: 10, math.inf: 5}
# The vectors of a point's size that a step holds beside that history, and the factors that a check does.
_POINT_COPIES = 24
_FACTOR_COPIES = 8


def takes(problem: Problem) -> bool:
    target = problem.target
    parts = target.parts if isinstance(target, Joined) else (target,)
    has_prox = all(isinstance(part, LeastSquares) for part in parts if part.has_loss)
    return type(problem.domain) is Semidefinite and has_prox


def history_length(size: int) -> int:
    return next(length for most, length in _HISTORY_LENGTHS.items() if size <= most)


def of(problem: Problem) -> Demands:
    domain = problem.matrices
    shapes = stack_shapes(problem)
    entries = sum(count * order**2 for count, order in shapes)
    cubes = sum(count * float(order) ** 3 for count, order in shapes)
    widest = max(abs(order) if order > 0 else 1 for order in problem.blocks or (problem.n,))
    stored = sum(leaf.size for leaf in jax.tree.leaves(domain.operator))
    # An operator that stores no entries is applied to a whole identity.
    lifted = 0 if domain.operator.has_entries or domain.m >= entries else domain.m * widest
    operations = _EIGENSOLVER * cubes + _PASSES_OVER_BLOCK * entries
    operations += _PASSES_OVER_OPERATOR * (stored + lifted)

    size = entries + domain.m
    numbers = (_POINT_COPIES + 4 * history_length(size)) * size + _FACTOR_COPIES * (
        problem.n * widest + lifted
    )
    is_complex = np.dtype(domain.dtype).kind == "c"
    return Demands(operations=operations * (4 if is_complex else 1), memory=numbers * domain.dtype.itemsize)
