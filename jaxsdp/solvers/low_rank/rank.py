"""The rank of the factor: where it starts, and how far it may grow."""

import math
from typing import NamedTuple

from jaxsdp.model.operators.assignments import Kronecker
from jaxsdp.model.problem import Problem

# Ranks are multiples of this, which fills the vector registers.
STRIDE = 8
# A rank that is too low grows by at least this factor, since each new rank has to be compiled.
GROWTH = 1.5
# The relaxation of an assignment of n items has a rank of a few times n. Its factor is kept within this many
# entries, since a product with its cost takes n times the usual work.
_ASSIGNMENT_RANK_PER_ITEM = 3
_ASSIGNMENT_ENTRIES = 2**21


class Ranks(NamedTuple):
    first: int
    most: int


def rounded_up(rank: float) -> int:
    return STRIDE * math.ceil(rank / STRIDE)


def rounded_down(rank: int) -> int:
    return STRIDE * max(rank // STRIDE, 1)


def sufficient(problem: Problem) -> int:
    """Some optimal X has r(r + 1) / 2 ≤ m (Barvinok and Pataki). One more column leaves room to move."""
    return sufficient_for(problem.n, problem.domain.m + (problem.matrices.trace is not None))


def sufficient_for(n: int, m: int | None = None) -> int:
    """The same from the sizes; by default those of a unit diagonal."""
    return min(math.isqrt(2 * (n if m is None else m)) + 1, n)


def for_application(problem: Problem) -> Ranks | None:
    """The ranks for an application whose solutions are known to differ from the usual ones."""
    if isinstance(problem.cost, Kronecker):
        most = max(_ASSIGNMENT_ENTRIES // problem.n, 2 * STRIDE)
        items = math.isqrt(problem.n - 1)
        return Ranks(first=min(rounded_up(_ASSIGNMENT_RANK_PER_ITEM * items), most), most=most)
    return None if problem.application is None else Ranks(*problem.application.ranks(problem))
