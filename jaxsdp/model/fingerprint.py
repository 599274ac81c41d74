"""Telling one problem's data from another's, however they are laid out or rounded.

A *probe* is what the data do to a fixed vector. Its entries are dealt into 64 buckets, and each bucket keeps
a weighted sum and the size of that sum's terms. Checkpoints store these numbers, so they must never change.

A solver's state keeps them too if it holds A(X) and not X. It cannot be measured again, and with other data
it would give a false objective.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import random
from jaxsdp.model.problem import Problem

_BUCKETS = 64
# Machines and releases add in different orders. Sums of the same data agree to within this share of their
# terms, by the bits of the less precise.
_ANY_MACHINE = {32: 3e-5, 64: 1e-11}
# One program's sums agree to within this many eps.
_SAME_PROGRAM = 32


class Fingerprint(NamedTuple):
    """Arrays (probes, 3, 64): each bucket's sum, the norm of its terms, and the probe's largest term."""

    domain: Array  # of C, A and any trace
    target: Array  # of the offset and h

    @classmethod
    def of(cls, problem: Problem) -> "Fingerprint":
        return cls(*(_summarise(jnp, probes, problem.real) for probes in _probes(lax.stop_gradient(problem))))


def resemble(first: Array, second: Array) -> Array:
    """Whether two parts of fingerprints are of the same data, however those were rounded."""
    return _agree(first[:, 0], second, _ANY_MACHINE[jnp.finfo(first.dtype).bits])


def are_equal(first: Array, second: Array) -> Array:
    """Whether they agree so closely that what was measured with the one's data holds for the other's."""
    return jnp.all(
        jnp.abs(first[:, 0] - second[:, 0]) <= _SAME_PROGRAM * jnp.finfo(first.dtype).eps * second[:, 1]
    )


def to_arrays(problem: Problem) -> dict[str, np.ndarray]:
    """For a file: the problem's sizes, and its sums in float64 with the sizes of their terms."""
    marks = _on_host(problem)
    return {
        "problem_sizes": np.array([problem.n, problem.domain.m, problem.sign, np.finfo(problem.real).bits]),
        "problem_marks": np.stack([marks[:, 0], marks[:, 1] + marks[:, 2]], axis=1),
    }


def stored_alike(theirs: Mapping[str, np.ndarray], ours: Mapping[str, np.ndarray]) -> bool:
    """`resemble`, for two results of `to_arrays`."""
    *their_sizes, their_bits = theirs["problem_sizes"].tolist()
    *our_sizes, our_bits = ours["problem_sizes"].tolist()
    if their_sizes != our_sizes or theirs["problem_marks"].shape != ours["problem_marks"].shape:
        return False
    share = _ANY_MACHINE[64 if their_bits == our_bits == 64 else 32]
    return bool(_agree(theirs["problem_marks"][:, 0], ours["problem_marks"], share))


def _on_host(problem: Problem) -> np.ndarray:
    of_domain, of_target = jax.device_get(_probes(problem))
    return _summarise(np, of_domain + of_target, np.float64)


def _agree(sums: Any, marks: Any, share: float) -> Any:
    return (abs(sums - marks[:, 0]) <= share * marks[:, 1:].sum(axis=1)).all()


def _summarise(xp: ModuleType, probes: list[Any], real: Any) -> Any:
    """All probes are padded to one length, so that few kernels have to be compiled."""
    numbers = [xp.ravel(probe).view(probe.real.dtype).astype(real) for probe in map(xp.asarray, probes)]
    longest = max(each.size for each in numbers)
    padded = [xp.pad(each, (0, longest + -longest % _BUCKETS - each.size)) for each in numbers]
    buckets = xp.stack(padded).reshape(len(probes), -1, _BUCKETS)
    largest = xp.abs(buckets).max(axis=(1, 2), initial=0)[:, None]
    scaled = buckets / xp.where(largest > 0, largest, 1)[:, None]  # so that the squares stay in range
    weights = xp.cos(xp.arange(buckets.shape[1], dtype=real))
    sums = xp.sum(weights[:, None] * buckets, axis=1)
    norms = largest * xp.sqrt(xp.sum(scaled**2, axis=1))
    return xp.stack([sums, norms, xp.broadcast_to(largest, sums.shape)], axis=1)


@jax.jit
def _probes(problem: Problem) -> tuple[list[Array], list[Array]]:
    """Those of the domain, and those of the target."""
    target = problem.target
    of_domain = problem.domain.probes()
    y = random.probe(problem.domain.m, problem.real)
    if (ends := target.endpoints()) is not None:
        finite_ends = [jnp.where(jnp.isinf(end), 0, end) for end in ends]
        of_target = finite_ends + [y * jnp.isinf(end) for end in ends]
    else:
        z = of_domain[0] if of_domain[0].shape == y.shape else y
        answers = [target.project(z), target.gradient(z), target.conjugate(y, z)[1]]
        of_target = [jnp.nan_to_num(answer, posinf=0, neginf=0) for answer in answers]
    return of_domain, [jnp.asarray(problem.offset, problem.real), *of_target]
