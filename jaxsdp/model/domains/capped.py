"""Matrices with 0 ⪯ X ⪯ cap · I and a fixed or bounded trace: the relaxed orthoprojectors.

An extreme point gives the top eigenvectors of the slack S the weight `cap` each, until the trace is used
up. For the bound, take any Z ⪰ 0: then <S, X> ≤ cap · tr Z + λmax(S − Z) · tr X. It is tight when Z is the
part of S above the last eigenvalue in use, and it stays true however roughly that part is known.
"""

import dataclasses
import math
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg import eigenvectors, factorisations, random
from jaxsdp.linalg.arrays import STATIC, divide, matmul, pytree
from jaxsdp.model.domains import top_eigenvalue
from jaxsdp.model.domains.base import Atom, EigenvalueBound, EigenvalueQuery, Search
from jaxsdp.model.domains.semidefinite import MatrixSlack, Semidefinite
from jaxsdp.model.targets import Target

# The rounds of block Lanczos that estimate Z before a bound is computed.
_PROOF_ROUNDS = 8


@pytree
class Capped(Semidefinite):
    count: float = field(default=1.0, metadata=STATIC)  # trace / cap

    def reach(self, target: Target) -> Array:
        return self._cap() * math.sqrt(np.sum(self._occupations() ** 2))

    def start(self, target: Target, key: Array) -> Atom:
        basis = factorisations.orthonormal(
            random.uniform(key, (self.n, self._occupations().size), self.dtype)
        )
        return self.atom(basis * jnp.sqrt(self._cap() * self._occupations()))

    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        assert search.start is not None
        values, vectors = eigenvectors.block_lanczos(self.scaled_slack(sign, y), search.start, search.rounds)
        occupations = jnp.where(values < 0, 0, self._occupations()) if self.shrinks else self._occupations()
        return self.atom(vectors * jnp.sqrt(self._cap() * occupations)), vectors

    def search(self, slack: MatrixSlack, query: EigenvalueQuery) -> EigenvalueBound:
        assert query.warm is not None
        values, vectors = eigenvectors.block_lanczos(slack.product, query.warm, jnp.int32(_PROOF_ROUNDS))
        # The threshold is the last eigenvalue in use, or 0 if the trace can never be used up.
        threshold = values[-1] if self.count <= self.n else 0
        if self.shrinks:
            threshold = jnp.maximum(threshold, 0)
        excess = jnp.maximum(values - threshold, 0)  # the eigenvalues of Z
        shift = jnp.sum(excess) / self.count - query.centre

        def product(block: Array) -> Array:
            """(S − Z + shift · I) times a block."""
            deflation = matmul(vectors * excess, matmul(vectors.conj().T, block))
            return slack.product(block) - deflation + shift * block

        wider = dataclasses.replace(slack, norm=3 * slack.norm)
        bound = top_eigenvalue.by_products(lambda: product, self.dtype, wider, query, jnp.zeros_like(shift))
        upper = jnp.maximum(bound.bracket.upper, shift) if self.shrinks else bound.bracket.upper
        # The deflated matrix has three times the norm, and the caller allows for the rounding of one.
        rounding = (
            2 * jnp.finfo(self.dtype).eps * (slack.roundings + slack.eigensolver_roundings) * slack.norm
        )
        bracket = bound.bracket._replace(upper=upper + rounding)
        return bound._replace(bracket=bracket)

    def probes(self) -> list[Array]:
        return [*super().probes(), self._cap()]

    def _cap(self) -> Array:
        assert self.trace is not None
        return divide(self.trace, self.count)

    def _occupations(self) -> np.ndarray:
        """The eigenvalues of an extreme point, over the cap."""
        rank = min(math.ceil(self.count), self.n)
        return np.minimum(self.count - np.arange(rank), 1).astype(self.cost.diagonal.dtype)
