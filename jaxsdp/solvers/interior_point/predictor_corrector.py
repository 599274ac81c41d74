"""One step of Mehrotra's predictor-corrector method, on a `StandardForm`.

The primal is: minimise <C, X> with A(X) = w and w between its ends. The dual slack is Z = C − A*(y). Neither
side need be feasible. The direction is the HKM one, of Helmberg, Rendl, Vanderbei and Wolkowicz, of Kojima,
Shindoh and Hara, and of Monteiro:

    ΔZ = C − Z − A*(y + Δy),      ΔX = τ Z⁻¹ − X − X ΔZ Z⁻¹, made Hermitian,

with Δy chosen so that A(X + ΔX) = w + Δw. The predictor has τ = 0, and tells the corrector its τ and the
product ΔX ΔZ that the linearisation drops. The rules for τ and the step are Toh, Todd and Tütüncü's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, inner, length, select
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.linalg.tree import add, dot
from jaxsdp.solvers.interior_point import schur
from jaxsdp.solvers.interior_point.standard_form import Stacks, StandardForm

# Rounds of iterative refinement: for the predictor, for the corrector, and without a gain.
_PREDICTOR_REFINEMENTS = 3
_CORRECTOR_REFINEMENTS = 12
_IDLE_REFINEMENTS = 3
# The longest conjugate gradient step in that refinement. A longer one follows a direction of rounding noise.
_LONGEST_REFINEMENT = 1e4
# The share of the way to the boundary that the predictor goes. The corrector's share rises from the second
# number by the third, with the predictor's step size.
_PREDICTOR_SHARE = 0.98
_CORRECTOR_SHARE = 0.9
_CORRECTOR_SHARE_RISE = 0.09
# A step that leaves the cone after all is cut by this factor, up to this many times.
_BACKTRACKING = 0.7
_MOST_BACKTRACKS = 12
# The sign in which w moves away from its lower end, and from its upper end.
_INWARD = np.array([[1], [-1]], np.int8)


class Variables(NamedTuple):
    """A point, or a direction."""

    primal: Stacks  # X
    dual: Stacks  # Z
    y: Array
    w: Array
    slacks: Array  # (2, m): from w to each end; 1 where there is none, or where the two are equal
    slack_multipliers: Array  # (2, m), or 0 where there is no slack


class Residuals(NamedTuple):
    primal: Array  # w − A(X)
    dual: Stacks  # C − Z − A*(y)
    gap: Array  # the complementarity


class Step(NamedTuple):
    point: Variables
    cholesky: Stacks  # the factors of X and of Z, as stacks (2, count, order, order); NaN on failure
    shift: Array  # that the Schur complement needed


class _NewtonSystem(NamedTuple):
    form: StandardForm
    point: Variables
    inverse_cholesky: Stacks  # as `Step.cholesky`
    dual_inverse: Stacks  # Z⁻¹
    compliance: Array  # (m,): −Δw / Δy, which is zero for an equality
    schur: schur.Factorised

    def times_dual_inverse(self, left: Stacks, middle: Stacks) -> Stacks:
        """The Hermitian part of left · middle · Z⁻¹.

        Z⁻¹ goes in as two factors. As one, it would spread the rounding into directions where X is tiny.
        """
        parts = zip(left, middle, (pair[1] for pair in self.inverse_cholesky), strict=True)
        return tuple(hermitian_part(times(a, times(times(b, dagger(root)), root))) for a, b, root in parts)


class _Refinement(NamedTuple):
    rounds: Array
    direction: Variables
    residual: Array  # w + Δw − A(X + ΔX)
    search: Array  # the last conjugate direction, in y
    size: Array  # of the last preconditioned residual
    best: Variables  # the direction with the least residual
    least: Array
    idle: Array  # rounds since then


class _Pass(NamedTuple):
    """The result of the predictor or of the corrector."""

    direction: Variables
    left: Stacks  # of the term left · ΔZ · Z⁻¹ that the next pass adds: X at first, and then ΔX
    slack_products: Array  # the like second-order term of the slacks
    tau: Array  # for the next pass
    step_sizes: Array  # (2,): primal and dual


def residuals(form: StandardForm, costs: Stacks, point: Variables) -> Residuals:
    return Residuals(
        primal=jnp.where(form.is_used, point.w - form.measure(point.primal), 0),
        dual=add(add(costs, -1, point.dual), -1, form.adjoint(point.y)),
        gap=_gap(point),
    )


def step(form: StandardForm, last: Step, residuals: Residuals, allowed: Array, is_early: Array) -> Step:
    """The next point. A(X) may err by `allowed`, for Aᵢ of norm one.

    While it `is_early`, what rounding has added to y along dependent constraints is taken out again.
    """
    point = last.point
    system = _newton_system(form, last)
    is_open = form.is_open
    degree = sum(x.shape[0] * x.shape[1] for x in point.primal) + jnp.sum(is_open, dtype=residuals.gap.dtype)

    # The predictor and the corrector are two passes of one loop, which halves the compiling.
    def run_pass(index: Array, last: _Pass) -> _Pass:
        is_predictor = index == 0
        aims = jnp.where(is_open, (last.tau - last.slack_products) / point.slacks, 0)
        centred = add(last.direction.primal, last.tau, system.dual_inverse)
        direction = last.direction._replace(
            primal=add(centred, -1, system.times_dual_inverse(last.left, last.direction.dual)),
            w=last.direction.w + system.compliance * jnp.sum(_INWARD * aims, axis=0),
        )
        rounds = jnp.where(is_predictor, _PREDICTOR_REFINEMENTS, _CORRECTOR_REFINEMENTS)
        direction = _solve_for_y(system, direction, residuals.primal, allowed, rounds, is_early)
        slacks = jnp.where(is_open, _INWARD * direction.w, 0)
        multipliers = aims - point.slack_multipliers * (1 + slacks / point.slacks)
        direction = direction._replace(slacks=slacks, slack_multipliers=multipliers)

        corrector_share = _CORRECTOR_SHARE + _CORRECTOR_SHARE_RISE * jnp.min(last.step_sizes)
        share = jnp.where(is_predictor, _PREDICTOR_SHARE, corrector_share)
        step_sizes = share / jnp.maximum(_inverse_longest_steps(system, direction), share)
        gap_ratio = jnp.clip(_gap(_moved(point, direction, step_sizes)) / residuals.gap, 0, 1)
        centring = gap_ratio ** jnp.maximum(1, 3 * jnp.min(step_sizes) ** 2)
        return _Pass(
            direction=direction,
            left=direction.primal,
            slack_products=slacks * multipliers,
            tau=centring * residuals.gap / degree,
            step_sizes=step_sizes,
        )

    zeros = jnp.zeros_like(point.slacks)
    affine = Variables(
        primal=jax.tree.map(jnp.negative, point.primal),
        dual=residuals.dual,
        y=0 * point.y,
        w=-system.compliance * point.y,
        slacks=zeros,
        slack_multipliers=zeros,
    )
    ones = jnp.ones(2, residuals.gap.dtype)
    first = _Pass(
        direction=affine, left=point.primal, slack_products=zeros, tau=0 * residuals.gap, step_sizes=ones
    )
    corrector = lax.fori_loop(0, 2, run_pass, first)
    point, cholesky = _backtrack(last, corrector.direction, corrector.step_sizes)
    return Step(point=point, cholesky=cholesky, shift=system.schur.shift)


def _gap(point: Variables) -> Array:
    return dot((point.primal, point.slacks), (point.dual, point.slack_multipliers))


def _newton_system(form: StandardForm, last: Step) -> _NewtonSystem:
    point = last.point
    inverse_cholesky = tuple(map(blocks.invert_lower, last.cholesky))
    dual_inverse = tuple(times(dagger(pair[1]), pair[1]) for pair in inverse_cholesky)
    stacks = zip(point.primal, last.cholesky, dual_inverse, inverse_cholesky, strict=True)
    scalings = tuple(
        schur.Scaling(primal=x, primal_cholesky=pair[0], dual_inverse=z, dual_inverse_cholesky=inverses[1])
        for x, pair, z, inverses in stacks
    )
    compliance = divide(1, jnp.sum(point.slack_multipliers / point.slacks, axis=0))
    return _NewtonSystem(
        form=form,
        point=point,
        inverse_cholesky=inverse_cholesky,
        dual_inverse=dual_inverse,
        compliance=compliance,
        schur=schur.factorise(schur.complement(form, scalings), compliance, form.is_used, last.shift),
    )


def _solve_for_y(
    system: _NewtonSystem,
    direction: Variables,
    infeasibility: Array,
    allowed: Array,
    rounds: Array,
    is_early: Array,
) -> Variables:
    """The direction, with the Δy added that makes A(X + ΔX) = w + Δw.

    A plain solve comes first. Iterative refinement by conjugate gradients then undoes the shift and the
    rounding.
    """
    form = system.form
    weights = jnp.where(form.is_used, divide(1, form.norms), 0)

    def refine(last: _Refinement) -> _Refinement:
        is_first = last.rounds == 0
        drift = jnp.where(is_early & is_first, system.schur.added * (system.point.y + last.direction.y), 0)
        preconditioned = system.schur.solve(last.residual - drift)
        size = inner(last.residual, preconditioned)
        search = preconditioned + jnp.where(last.rounds > 1, divide(size, last.size), 0) * last.search

        # What a unit step along that does to −Z, to X and to the residual.
        adjoint = form.adjoint(search)
        primal = system.times_dual_inverse(system.point.primal, adjoint)
        effect = form.measure(primal) + system.compliance * search
        alpha = jnp.where(is_first, 1, jnp.clip(divide(size, inner(search, effect)), 0, _LONGEST_REFINEMENT))
        direction = last.direction._replace(
            primal=add(last.direction.primal, alpha, primal),
            dual=add(last.direction.dual, -alpha, adjoint),
            y=last.direction.y + alpha * search,
            w=last.direction.w - alpha * system.compliance * search,
        )
        residual = last.residual - alpha * effect
        norm = length(weights * residual)
        is_better = is_first | (norm < last.least)
        return _Refinement(
            rounds=last.rounds + 1,
            direction=direction,
            residual=residual,
            search=search,
            size=size,
            best=select(is_better, direction, last.best),
            least=jnp.where(is_better, norm, last.least),
            idle=jnp.where(is_better, 0, last.idle + 1),
        )

    def goes_on(last: _Refinement) -> Array:
        return (last.least > allowed) & (last.rounds < rounds) & (last.idle < _IDLE_REFINEMENTS)

    residual = infeasibility + direction.w - form.measure(direction.primal)
    first = _Refinement(
        rounds=jnp.int32(0),
        direction=direction,
        residual=residual,
        search=jnp.zeros_like(residual),
        size=jnp.zeros((), residual.dtype),
        best=direction,
        least=jnp.full((), jnp.inf, residual.dtype),
        idle=jnp.int32(0),
    )
    return lax.while_loop(goes_on, refine, first).best


def _inverse_longest_steps(system: _NewtonSystem, direction: Variables) -> Array:
    """(2,): one over the longest primal step that stays in the cone, and the same for the dual."""
    point = system.point
    of_slacks = -direction.slacks / point.slacks
    of_multipliers = -divide(direction.slack_multipliers, point.slack_multipliers)
    rates = jnp.stack([of_slacks, of_multipliers]).max(axis=(1, 2), initial=0)
    for inverses, primal, dual in zip(system.inverse_cholesky, direction.primal, direction.dual, strict=True):
        rates = jnp.maximum(rates, blocks.shrink_rates(inverses, jnp.stack([primal, dual])).max(axis=1))
    return rates


def _moved(point: Variables, direction: Variables, step_sizes: Array) -> Variables:
    primal_size, dual_size = step_sizes
    return Variables(
        primal=add(point.primal, primal_size, direction.primal),
        dual=add(point.dual, dual_size, direction.dual),
        y=point.y + dual_size * direction.y,
        w=point.w + primal_size * direction.w,
        slacks=point.slacks + primal_size * direction.slacks,
        slack_multipliers=point.slack_multipliers + dual_size * direction.slack_multipliers,
    )


class _Attempt(NamedTuple):
    number: Array
    step_sizes: Array
    cholesky: Stacks
    is_inside: Array  # (2,)


def _backtrack(last: Step, direction: Variables, step_sizes: Array) -> tuple[Variables, Stacks]:
    """Take the step, or as much of it as Cholesky's method confirms."""

    def attempt(before: _Attempt) -> _Attempt:
        keeps = before.is_inside | (before.number == 0)
        step_sizes = jnp.where(keeps, before.step_sizes, _BACKTRACKING * before.step_sizes)
        moved = _moved(last.point, direction, step_sizes)
        cholesky = tuple(
            factorisations.cholesky(jnp.stack(pair)) for pair in zip(moved.primal, moved.dual, strict=True)
        )
        pivot_sums = functools.reduce(jnp.add, (blocks.diagonal(pair).sum(axis=(1, 2)) for pair in cholesky))
        return _Attempt(before.number + 1, step_sizes, cholesky, is_inside=jnp.isfinite(pivot_sums))

    first = _Attempt(jnp.int32(0), step_sizes, last.cholesky, is_inside=jnp.zeros(2, bool))
    final = lax.while_loop(
        lambda each: ~each.is_inside.all() & (each.number < _MOST_BACKTRACKS), attempt, first
    )
    return _moved(last.point, direction, final.step_sizes), final.cholesky
