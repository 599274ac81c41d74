"""The projection of the dense blocks of X on the semidefinite cone, with any trace that is given."""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import length
from jaxsdp.linalg.stacks import Stacks
from jaxsdp.model.domains.semidefinite import Semidefinite

# Directions that X must not use get minus this multiple of the norm as their eigenvalue.
_EXCLUSION = 2


def nearest_factor(domain: Semidefinite, stacks: Stacks, vector: Array) -> Array:
    """Of the nearest point of the domain. In each block the longest columns come first."""
    trace = domain.trace
    values, vectors = _spectra(domain, stacks, vector)
    level = 0 if trace is None else _water_level(jnp.concatenate([v.ravel() for v in values]), trace)
    if domain.shrinks:
        level = jnp.maximum(level, 0)
    roots = (jnp.sqrt(jnp.maximum(each - level, 0)) for each in values)
    return stacks.join((axes * root[:, None])[..., ::-1] for axes, root in zip(vectors, roots, strict=True))


def largest_eigenvalue(domain: Semidefinite, stacks: Stacks, vector: Array) -> Array:
    return jnp.concatenate([values.ravel() for values in _spectra(domain, stacks, vector)[0]]).max()


def _spectra(domain: Semidefinite, stacks: Stacks, vector: Array) -> tuple[tuple[Array, ...], ...]:
    """The eigenvalues and the eigenvectors of each stack."""
    parts = stacks.split(vector)
    if domain.trace is not None:
        # The trace must not go to padding, nor off the face.
        depth = _EXCLUSION * (length(vector) + domain.trace)
        parts = [_excluding(domain, *each, depth) for each in zip(parts, stacks.members, strict=True)]
    return tuple(zip(*map(factorisations.eigh, parts), strict=True))


def _excluding(domain: Semidefinite, stack: Array, rows: Array, depth: Array) -> Array:
    operator = domain.operator
    n = domain.n
    if operator.face_dimension == n:
        return stack - blocks.from_diagonal(jnp.where(rows == n, depth, 0))
    # P (W + d I) P − d I has W on the face, and −d elsewhere. A face has one block.
    shift = depth * jnp.eye(n, dtype=depth.dtype)
    return (operator.onto_face(blocks.dagger(operator.onto_face(stack[0] + shift))) - shift)[None]


def _water_level(values: Array, total: Array) -> Array:
    """The θ with Σ max(values − θ, 0) = total."""
    sums = jnp.cumsum(jnp.sort(values, descending=True))
    return jnp.max((sums - total) / jnp.arange(1, values.size + 1, dtype=values.dtype))
