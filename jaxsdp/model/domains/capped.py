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
from jaxsdp.model.domains.base import Atom, EigenvalueBound, EigenvalueQuery, Search
from jaxsdp.model.domains.semidefinite import MatrixSlack, Semidefinite
from jaxsdp.model.targets import Target

_PROOF_ROUNDS = 8


@pytree
class Capped(Semidefinite):
    count: float = field(default=1.0, metadata=STATIC)  # trace / cap

    def reach(self, target: Target) -> Array:
        return self._cap() * math.sqrt(np.sum(self._shares() ** 2))

    def start(self, target: Target, key: Array) -> Atom:
        basis = factorisations.orthonormal(random.uniform(key, (self.n, self._shares().size), self.dtype))
        return self.atom(basis * jnp.sqrt(self._cap() * self._shares()))

    def best(self, target: Target, sign: int, y: Array, search: Search) -> tuple[Atom, Array | None]:
        assert search.start is not None
        values, vectors = eigenvectors.block_lanczos(self.scaled_slack(sign, y), search.start, search.rounds)
        shares = jnp.where(values < 0, 0, self._shares()) if self.shrinks else self._shares()
        return self.atom(vectors * jnp.sqrt(self._cap() * shares)), vectors

    def search(self, slack: MatrixSlack, query: EigenvalueQuery) -> EigenvalueBound:
        assert query.warm is not None
        values, vectors = eigenvectors.block_lanczos(slack.product, query.warm, jnp.int32(_PROOF_ROUNDS))
        level = values[-1] if self.count <= self.n else 0  # or the trace is never used up
        level = jnp.maximum(level, 0) if self.shrinks else level
        excess = jnp.maximum(values - level, 0)
        shift = jnp.sum(excess) / self.count - query.centre

        def product(block: Array) -> Array:
            return (
                slack.product(block)
                - matmul(vectors * excess, matmul(vectors.conj().T, block))
                + shift * block
            )

        wider = dataclasses.replace(slack, norm=3 * slack.norm)
        answer = self.limit_eigenvalue(product, wider, query, jnp.zeros_like(shift))
        upper = jnp.maximum(answer.bracket.upper, shift) if self.shrinks else answer.bracket.upper
        return answer._replace(
            bracket=answer.bracket._replace(
                upper=upper + 2 * jnp.finfo(self.dtype).eps * slack.roundings * slack.norm
            )
        )

    def probes(self) -> list[Array]:
        return [*super().probes(), self._cap()]

    def _cap(self) -> Array:
        assert self.trace is not None
        return divide(self.trace, self.count)

    def _shares(self) -> np.ndarray:
        """The eigenvalues of an extreme point, over the cap."""
        return np.minimum(self.count - np.arange(min(math.ceil(self.count), self.n)), 1).astype(
            self.cost.diagonal.dtype
        )
