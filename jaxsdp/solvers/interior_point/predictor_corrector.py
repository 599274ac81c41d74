"""One step of Mehrotra's predictor-corrector method, on a `StandardForm`.

The primal is: minimise <C, X> + h(w) with A(X) = w and w between its ends. The dual slack is Z = C − A*(y).
Neither side need be feasible. The direction is the HKM one, of Helmberg, Rendl, Vanderbei and Wolkowicz,
of Kojima, Shindoh and Hara, and of Monteiro:

    ΔZ = C − Z − A*(y + Δy),      ΔX = τ Z⁻¹ − X − X ΔZ Z⁻¹, made Hermitian,

with Δy chosen so that A(X + ΔX) = w + Δw. The predictor has the least τ, and tells the corrector its τ and
the product ΔX ΔZ that the linearisation drops. The rules for τ and the step are Toh, Todd and Tütüncü's.

Every matrix is a vector of `Stacks`. Where the primal and the dual side are treated alike, they form a pair.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import divide, select, sums
from jaxsdp.linalg.blocks import dagger, hermitian_part, times
from jaxsdp.solvers.interior_point import schur
from jaxsdp.solvers.interior_point.standard_form import StandardForm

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
    """A point, or a direction. The slacks have the shape of `StandardForm.is_open`."""

    matrices: Array  # the pair X, Z
    y: Array
    w: Array
    slacks: Array  # from w to each end; 1 where there is none, or where the two are equal
    slack_multipliers: Array  # 0 where there is no slack


class Residuals(NamedTuple):
    primal: Array  # w − A(X)
    dual: Array  # C − Z − A*(y)
    gap: Array  # the complementarity


class Aims(NamedTuple):
    residuals: Residuals  # to remove
    violation: Array  # that may remain, in the norm of `StandardForm.weights`
    least_gap: Array | float  # the step aims at no lower one
    least_shift: Array  # of the Schur complement
    is_early: Array  # if so, what rounding has added to y along dependent constraints is taken out again


class Step(NamedTuple):
    point: Variables
    cholesky: Array  # the pair of factors of X and Z
    shift: Array  # that the Schur complement needed


class _NewtonSystem(NamedTuple):
    form: StandardForm
    point: Variables
    inverse_cholesky: Array  # a pair
    scaling: schur.Scaling
    compliance: Array  # (m,): −Δw / Δy, which is zero for an equality
    schur: schur.Factorised

    def times_dual_inverse(self, left: Array, middle: Array) -> Array:
        """The Hermitian part of left · middle · Z⁻¹.

        Z⁻¹ goes in as two factors. As one, it would spread the rounding into directions where X is tiny.
        """

        def product(left: Array, middle: Array, root: Array) -> Array:
            return hermitian_part(times(left, times(times(middle, dagger(root)), root)))

        return self.form.stacks.map(product, left, middle, self.scaling.dual_inverse_cholesky)


class _Correction(NamedTuple):
    """What a change in y adds to a direction."""

    primal: Array
    y: Array


class _Refinement(NamedTuple):
    rounds: Array
    correction: _Correction
    residual: Array  # w + Δw − A(X + ΔX)
    search: Array  # the last conjugate direction, in y
    size: Array  # of the last preconditioned residual
    best: _Correction  # the one with the least residual
    least: Array  # the square of that residual
    best_round: Array


class _Pass(NamedTuple):
    """The result of the predictor or of the corrector."""

    direction: Variables
    tau: Array  # for the next pass, above the least
    step_sizes: Array  # a pair


def step(form: StandardForm, last: Step, aims: Aims) -> Step:
    point = last.point
    residuals = aims.residuals
    system = _newton_system(form, last._replace(shift=jnp.maximum(last.shift, 2 * aims.least_shift)))
    is_open = form.is_open
    inward = _INWARD[: len(is_open)]
    least_tau = aims.least_gap / form.degree
    least_wanted = jnp.where(is_open, least_tau / point.slacks, 0)

    # The predictor and the corrector are two passes of one loop, which halves the compiling. The second
    # corrects the direction of the first.
    def run_pass(index: Array, last: _Pass) -> _Pass:
        is_predictor = index == 0
        before = last.direction
        primal, dual = before.matrices
        left = jnp.where(is_predictor, system.scaling.primal, primal)
        primal += last.tau * system.scaling.dual_inverse - system.times_dual_inverse(left, dual)
        wanted = jnp.where(is_open, (last.tau - before.slacks * before.slack_multipliers) / point.slacks, 0)
        w = before.w + system.compliance * jnp.sum(inward * wanted, axis=0)

        rounds = jnp.where(is_predictor, _PREDICTOR_REFINEMENTS, _CORRECTOR_REFINEMENTS)
        correction = _solve_for_y(system, residuals.primal + w - form.measure(primal), before.y, rounds, aims)
        w -= system.compliance * correction.y
        slacks = jnp.where(is_open, inward * w, 0)
        direction = Variables(
            matrices=jnp.stack([primal + correction.primal, dual - form.adjoint(correction.y)]),
            y=before.y + correction.y,
            w=w,
            slacks=slacks,
            slack_multipliers=least_wanted + wanted - point.slack_multipliers * (1 + slacks / point.slacks),
        )

        corrector_share = _CORRECTOR_SHARE + _CORRECTOR_SHARE_RISE * jnp.minimum(*last.step_sizes)
        share = jnp.where(is_predictor, _PREDICTOR_SHARE, corrector_share)
        step_sizes = share / jnp.maximum(_inverse_longest_steps(system, direction, is_predictor), share)
        if form.squares is not None:
            step_sizes = jnp.minimum(step_sizes, step_sizes[::-1])  # since a loss ties w to y
        gap_ratio = jnp.clip(_gap(_moved(point, direction, step_sizes)) / residuals.gap, 0, 1)
        centring = gap_ratio ** jnp.maximum(1, 3 * jnp.minimum(*step_sizes) ** 2)
        tau = jnp.maximum(centring * residuals.gap / form.degree - least_tau, 0)
        return _Pass(direction=direction, tau=tau, step_sizes=step_sizes)

    zeros = jnp.zeros_like(point.slacks)
    pull = jnp.sum(inward * least_wanted, axis=0) - point.y
    if form.squares is not None:
        pull -= form.squares.gradient(point.w)
    affine = Variables(
        matrices=jnp.stack([least_tau * system.scaling.dual_inverse - system.scaling.primal, residuals.dual]),
        y=jnp.zeros_like(point.y),
        w=system.compliance * pull,
        slacks=zeros,
        slack_multipliers=zeros,
    )
    real = residuals.gap.dtype
    corrector = lax.fori_loop(0, 2, run_pass, _Pass(affine, jnp.zeros((), real), jnp.ones(2, real)))
    point, cholesky = _backtrack(form, last, corrector.direction, corrector.step_sizes)
    shift = jnp.where(system.schur.shift > aims.least_shift, system.schur.shift, 0)
    return Step(point=point, cholesky=cholesky, shift=shift)


def compliance_at(form: StandardForm, point: Variables) -> Array:
    """−Δw / Δy."""
    stiffness = jnp.sum(point.slack_multipliers / point.slacks, axis=0)
    return divide(1, stiffness if form.squares is None else stiffness + form.squares.curvature)


def _gap(point: Variables) -> Array:
    X, Z = point.matrices
    return sums((X.conj() * Z).real)[0] + jnp.sum(point.slacks * point.slack_multipliers)


def _newton_system(form: StandardForm, last: Step) -> _NewtonSystem:
    point = last.point
    inverse_cholesky = form.stacks.map(blocks.invert_lower, last.cholesky)
    scaling = schur.Scaling.of(form.stacks, point.matrices[0], last.cholesky[0], inverse_cholesky[1])
    compliance = compliance_at(form, point)
    return _NewtonSystem(
        form=form,
        point=point,
        inverse_cholesky=inverse_cholesky,
        scaling=scaling,
        compliance=compliance,
        schur=schur.factorise(schur.complement(form, scaling), compliance, form.is_used, last.shift),
    )


def _solve_for_y(system: _NewtonSystem, residual: Array, y: Array, rounds: Array, aims: Aims) -> _Correction:
    """What removes this residual of A(X + ΔX) = w + Δw from a direction with Δy = y.

    A plain solve comes first. Iterative refinement by conjugate gradients then undoes the shift and the
    rounding.
    """
    form = system.form
    weights = jnp.where(form.is_used, form.weights, 0)
    drift = jnp.where(aims.is_early, system.schur.added * (system.point.y + y), 0)

    def refine(last: _Refinement) -> _Refinement:
        is_first = last.rounds == 0
        preconditioned = system.schur.solve(last.residual - jnp.where(is_first, drift, 0))
        (size,) = sums(last.residual * preconditioned)
        search = preconditioned + jnp.where(last.rounds > 1, divide(size, last.size), 0) * last.search

        # What a unit step along that does to X and to the residual.
        primal = system.times_dual_inverse(system.scaling.primal, form.adjoint(search))
        effect = form.measure(primal) + system.compliance * search
        (curvature,) = sums(search * effect)
        alpha = jnp.where(is_first, 1, jnp.clip(divide(size, curvature), 0, _LONGEST_REFINEMENT))
        correction = _Correction(last.correction.primal + alpha * primal, last.correction.y + alpha * search)
        residual = last.residual - alpha * effect
        (squares,) = sums((weights * residual) ** 2)
        is_better = is_first | (squares < last.least)
        return _Refinement(
            rounds=last.rounds + 1,
            correction=correction,
            residual=residual,
            search=search,
            size=size,
            best=select(is_better, correction, last.best),
            least=jnp.where(is_better, squares, last.least),
            best_round=jnp.where(is_better, last.rounds, last.best_round),
        )

    def goes_on(last: _Refinement) -> Array:
        has_rounds = last.rounds < jnp.minimum(rounds, last.best_round + 1 + _IDLE_REFINEMENTS)
        return (last.rounds == 0) | ((last.least > aims.violation**2) & has_rounds)

    nothing = _Correction(jnp.zeros_like(system.scaling.primal), jnp.zeros_like(y))
    zero = jnp.zeros((), residual.dtype)
    first = _Refinement(
        rounds=jnp.int32(0),
        correction=nothing,
        residual=residual,
        search=nothing.y,
        size=zero,
        best=nothing,
        least=zero,
        best_round=jnp.int32(0),
    )
    return lax.while_loop(goes_on, refine, first).best


def _inverse_longest_steps(system: _NewtonSystem, direction: Variables, is_rough: Array) -> Array:
    """A pair: one over the longest step that stays in the cone."""
    point = system.point
    stacks = system.form.stacks
    of_slacks = -direction.slacks / point.slacks
    of_multipliers = -divide(direction.slack_multipliers, point.slack_multipliers)
    parts = zip(stacks.split(system.inverse_cholesky), stacks.split(direction.matrices), strict=True)
    of_blocks = (blocks.shrink_rates(*each, is_rough) for each in parts)
    rates = [jnp.stack([of_slacks.ravel(), of_multipliers.ravel()]), *of_blocks]
    return jnp.concatenate(rates, axis=1).max(axis=1)


def _moved(point: Variables, direction: Variables, step_sizes: Array) -> Variables:
    primal_size, dual_size = step_sizes
    return Variables(
        matrices=point.matrices + step_sizes[:, None] * direction.matrices,
        y=point.y + dual_size * direction.y,
        w=point.w + primal_size * direction.w,
        slacks=point.slacks + primal_size * direction.slacks,
        slack_multipliers=point.slack_multipliers + dual_size * direction.slack_multipliers,
    )


class _Attempt(NamedTuple):
    number: Array
    step_sizes: Array
    cholesky: Array
    is_inside: Array  # a pair


def _backtrack(form: StandardForm, last: Step, direction: Variables, sizes: Array) -> tuple[Variables, Array]:
    """Take as much of the step as Cholesky's method confirms. If it confirms none, the point is NaN."""

    def attempt(before: _Attempt) -> _Attempt:
        keeps = before.is_inside | (before.number == 0)
        sizes = jnp.where(keeps, before.step_sizes, _BACKTRACKING * before.step_sizes)
        cholesky = form.stacks.map(factorisations.cholesky, _moved(last.point, direction, sizes).matrices)
        return _Attempt(before.number + 1, sizes, cholesky, is_inside=jnp.isfinite(sums(cholesky.real)[0]))

    def goes_on(before: _Attempt) -> Array:
        return ~(before.is_inside[0] & before.is_inside[1]) & (before.number < _MOST_BACKTRACKS)

    final = lax.while_loop(goes_on, attempt, _Attempt(jnp.int32(0), sizes, last.cholesky, jnp.zeros(2, bool)))
    sizes = jnp.where(final.is_inside, final.step_sizes, jnp.nan)
    return _moved(last.point, direction, sizes), final.cholesky
