"""L-BFGS with an exact line search, on a smooth loss at X = s² X₀ + U U*.

This is the greedy step of conic descent, where X₀ is the iterate so far, and it is LowRank's step for a
loss. There a fixed trace is met by normalising X, and a bounded one by an X₀ that only uses up trace.

Along a line the measurements are quadratic in the step, so a search needs no further products. The first
estimate of the inverse Hessian is (U* U + δ)⁻¹, without which a factor with columns to spare converges
sublinearly.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import factorisations, line_search
from jaxsdp.linalg.arrays import STATIC, divide, inner, matmul, pytree, scale_rows
from jaxsdp.linalg.secants import Secants
from jaxsdp.linalg.tree import add, dot
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.targets import Target

# What is carried from step to step gathers rounding, and is measured afresh this often.
_REFRESH = 64


class Totals(NamedTuple):
    """<C, X>, A(X) and tr X."""

    cost_value: Array
    z: Array
    size: Array


@pytree
class Landscape:
    domain: Semidefinite
    loss: Target
    sign: int = field(metadata=STATIC)
    anchor: Totals | None  # X₀, of trace one
    stiffness: Array | None = None  # (n,): how the loss's curvature varies among the rows, if it does


class Tangent(NamedTuple):
    factor: Array
    lean: Array


class Walker(NamedTuple):
    factor: Array  # U, shape (n, r)
    lean: Array  # s
    totals: Totals
    cost_product: Array  # C U
    lifted: Any
    secants: Secants
    step: Tangent  # the last one
    gradient: Tangent  # before it
    reach: Array  # the scale of the preconditioner; zero until a step has shown it
    damping: Array  # δ, as a share of the largest eigenvalue of U* U
    age: Array


def stiffness_of(domain: Semidefinite) -> Array | None:
    if domain.cover is None:
        return None
    coverage = domain.cover.diagonal
    return jnp.where(coverage > 0, coverage, jnp.mean(coverage))  # a row that nothing sees has no gradient


def begin(landscape: Landscape, factor: Array, lean: Array) -> Walker:
    # Moving multipliers soon outdate a long memory.
    depth = 3 if landscape.loss.has_constraint else 6
    zero = jnp.zeros_like(lean)
    still = Tangent(jnp.zeros_like(factor), zero)
    memory: tuple[Any, ...] = (
        Secants.empty(still, lean.dtype, depth),
        still,
        still,
        zero,
        zero + 1,
        jnp.int32(0),
    )
    return Walker(*measure(landscape, factor, lean), *memory)


def measure(landscape: Landscape, factor: Array, lean: Array) -> tuple[Array, Array, Totals, Array, Any]:
    """U and s, scaled to any trace that is given, and what follows from them."""
    domain = landscape.domain
    if domain.trace is not None:
        scale = jnp.sqrt(divide(domain.trace, inner(factor, factor) + lean**2))
        factor, lean = scale * factor, scale * lean
    cost_product, lifted = domain.cost @ factor, domain.operator.lift(factor)
    totals = Totals(
        inner(factor, cost_product), domain.operator.measure_pair(lifted, lifted), inner(factor, factor)
    )
    return factor, lean, add(totals, lean**2, landscape.anchor), cost_product, lifted


def advance(landscape: Landscape, walker: Walker, count: Array) -> Walker:
    end = walker.age + count

    def run(walker: Walker) -> Walker:
        stop = jnp.minimum((walker.age // _REFRESH + 1) * _REFRESH, end)
        walker = lax.while_loop(
            lambda walker: walker.age < stop, lambda walker: _step(landscape, walker), walker
        )
        return lax.cond(walker.age % _REFRESH == 0, refresh, lambda walker: walker, walker)

    def refresh(walker: Walker) -> Walker:
        return Walker._make((*measure(landscape, walker.factor, walker.lean), *walker[5:]))

    return lax.while_loop(lambda walker: walker.age < end, run, walker)


def _step(landscape: Landscape, walker: Walker) -> Walker:
    domain, loss, sign, anchor = landscape.domain, landscape.loss, landscape.sign, landscape.anchor
    factor, lean, totals = walker.factor, walker.lean, walker.totals
    y = loss.gradient(totals.z)

    def slack(totals: Totals) -> Array:
        return inner(y, totals.z) - sign * totals.cost_value

    level = 0 if domain.trace is None else divide(slack(totals), totals.size)
    gradient = Tangent(
        domain.operator.adjoint_of_lifted(y, walker.lifted) - sign * walker.cost_product - level * factor,
        jnp.zeros_like(lean) if anchor is None else lean * (slack(anchor) - level * anchor.size),
    )
    memory = walker.secants.with_pair(walker.step, add(gradient, -1, walker.gradient))
    precondition, reach, damping = _preconditioner(landscape.stiffness, walker, gradient)
    direction = jax.tree.map(jnp.negative, memory.solve(gradient, precondition))

    # After a step t the totals are totals + t · first + t² · second.
    cost_product, lifted = domain.cost @ direction.factor, domain.operator.lift(direction.factor)
    pair = domain.operator.measure_pair
    first = Totals(
        2 * inner(factor, cost_product), 2 * pair(walker.lifted, lifted), 2 * inner(factor, direction.factor)
    )
    second = Totals(
        inner(direction.factor, cost_product), pair(lifted, lifted), inner(direction.factor, direction.factor)
    )
    first, second = add(first, 2 * lean * direction.lean, anchor), add(second, direction.lean**2, anchor)
    swell = [jnp.zeros_like(lean)] * 2
    if domain.trace is not None:
        swell = [divide(part.size, totals.size) for part in (first, second)]
        first, second = add(first, -swell[0], totals), add(second, -swell[1], totals)
    section = loss.section(totals.z, first.z, second.z)

    def shrink(t: Array) -> Array:
        return 1 / (1 + t * (swell[0] + t * swell[1]))

    def curve(t: Array) -> Array:
        a, b = t * shrink(t), t * t * shrink(t)
        return section(a, b) - sign * (a * first.cost_value + b * second.cost_value)

    # On the sphere a line that still falls after this far is only creeping towards its direction.
    natural = jnp.sqrt(divide(totals.size, dot(direction, direction)))
    t = line_search.exact(curve, natural, jnp.inf if domain.trace is None else 16 * natural)

    moved = add(
        (factor, lean, walker.cost_product, walker.lifted),
        t,
        (direction.factor, direction.lean, cost_product, lifted),
    )
    if domain.trace is not None:
        moved = jax.tree.map(lambda leaf: jnp.sqrt(shrink(t)) * leaf, moved)
    totals = add(add(totals, t * shrink(t), first), t * t * shrink(t), second)
    factor, lean, cost_product, lifted = moved
    step = jax.tree.map(lambda leaf: t * leaf, direction)
    reach *= jnp.where(t > 0, jnp.where(walker.reach > 0, jnp.clip(t, 0.25, 4), t), 0)
    return Walker(
        factor, lean, totals, cost_product, lifted, memory, step, gradient, reach, damping, walker.age + 1
    )


def _preconditioner(
    stiffness: Array | None, walker: Walker, gradient: Tangent
) -> tuple[Callable[[Tangent], Tangent], Array, Array]:
    """The preconditioner, with its scale and its δ."""
    weights = jnp.ones((), walker.lean.dtype) if stiffness is None else stiffness
    root = jnp.sqrt(weights / jnp.mean(weights))
    factor = scale_rows(root, walker.factor)
    axes = factorisations.eigh(matmul(factor.conj().T, factor))[1]

    def lengths(block: Array, lean: Array) -> Array:
        unit = jnp.max(jnp.abs(block))  # so that the squares stay in range
        turned = _times(block, axes * divide(1, unit))
        return jnp.append(unit * jnp.sqrt(jnp.sum((turned.conj() * turned).real, axis=0)), jnp.abs(lean))

    columns, pulls = (
        lengths(factor, walker.lean),
        lengths(scale_rows(1 / root, gradient.factor), gradient.lean),
    )
    longest, eps = jnp.max(columns), jnp.finfo(root.dtype).eps
    reach = jnp.where(walker.reach > 0, walker.reach, divide(1, longest * jnp.max(pulls)))
    scale = reach * longest * longest
    # δ is the size of a column at which the loss's own curvature overtakes that of the slack. Too small
    # a δ is unstable, so it falls only slowly.
    damping = 2 * scale * jnp.max(divide(pulls, columns + 8 * eps * longest))
    damping = jnp.clip(jnp.maximum(damping, 0.85 * walker.damping), 64 * eps, 1)
    scales = scale / (divide(columns, longest) ** 2 + damping)
    inverse = matmul(axes * scales[:-1], axes.conj().T)

    def precondition(vector: Tangent) -> Tangent:
        return Tangent(scale_rows(root**-2, _times(vector.factor, inverse)), scales[-1] * vector.lean)

    return precondition, reach, damping


def _times(block: Array, small: Array) -> Array:
    return block * small if small.size == 1 else matmul(block, small)  # the first form fuses


def graded(columns: Array) -> Array:
    """Each column much shorter than the last, so that descent wakes only as many as the fit needs.

    Columns of one size would find an optimum of needlessly high rank wherever there are several. The longer
    the columns, the longer the first ones take to find their place, and the more head start they need.
    """
    n, count = columns.shape
    ratio = min(0.03, n**-0.5) if count > 2 else 0.03  # a lone second column is there to be used
    return columns * np.geomspace(1, ratio ** min(count - 1, 8), count, dtype=columns.real.dtype)


@jax.jit
def sized(landscape: Landscape, factor: Array) -> Array:
    """A random factor, scaled so that its measurements are about as large as the loss wants them."""
    domain, loss = landscape.domain, landscape.loss
    atom = domain.atom(factor)
    pull, stiffness = jax.jvp(loss.gradient, (jnp.zeros_like(atom.z),), (atom.z,))
    # The best multiple of a random X is often zero, which descent cannot leave, so it is the second choice.
    multiple = jnp.max(jnp.abs(pull)) / jnp.max(jnp.abs(stiffness)) / 4
    best = best_multiple(loss, landscape.sign, atom.cost_value, atom.z)
    multiple = jnp.where(jnp.isfinite(multiple) & (multiple > 0), multiple, jnp.where(best > 0, best, 1))
    if domain.trace is not None:
        multiple = jnp.minimum(multiple, domain.trace / atom.size / 2)
    return jnp.sqrt(multiple) * factor


def best_multiple(loss: Target, sign: int, cost_value: Array, z: Array) -> Array:
    """The number η ≥ 0 at which the objective at η X is flat, or 0, and no worse than at X."""
    section = loss.section(z, z, None)
    way = -jnp.sign(inner(loss.gradient(z), z) - sign * cost_value)

    def curve(t: Array) -> Array:
        return section(way * t, 0) - sign * way * t * cost_value

    return 1 + way * line_search.exact(curve, jnp.full_like(way, 0.5), jnp.where(way < 0, 1, jnp.inf))
