"""Which proof limits the largest eigenvalue of a matrix's slack.

A small slack gets Cholesky's test or a dense eigenvalue. A large one gets Lanczos, unless a quicker test
proves the aim first: Cholesky's for a dense or banded matrix, or else Lanczos deflated by the factor.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import deflation, eigenvalue_bounds
from jaxsdp.linalg.deflation import Outcome
from jaxsdp.linalg.eigenvalue_bounds import GIVE_UP, PROMISING, Bracket
from jaxsdp.linalg.lanczos import Product
from jaxsdp.model.domains.base import EigenvalueBound, EigenvalueQuery, Slack
from jaxsdp.model.matrices import Matrix

# Up to this order a dense eigenvalue is no slower than Lanczos, and leaves nothing to chance.
DENSE_ORDER = 256
# Cholesky's test and deflation cost no more when the eigenvalue is near the aim. They are tried while the
# forecast is below this share of it.
_WORTH_TRYING = 0.95
# They prove the aim and no less. Above this share of the norm, a few plain steps prove a far lower limit.
_LOOSE_AIM = 2e-3
# For a tight bound, a small matrix is first tested at this multiple of the forecast plus this share of the
# aim.
_ABOVE_FORECAST = 1.25
_LEAST_LEVEL = 2.0**-7
# Deflation saves steps up to about this order. Each step passes twice over the factor, which may hold this
# many numbers for each entry of C.
_DEFLATED_ORDER = 2**13
_DEFLATED_SIZE = 4


def small_by_cholesky(
    is_below: Callable[[Array], Array], slack: Slack, query: EigenvalueQuery, forecast: Array
) -> EigenvalueBound:
    """`is_below` tests a limit. Rising ones are tested until one holds."""
    aim = query.aim
    near = _ABOVE_FORECAST * forecast + _LEAST_LEVEL * aim
    bracket = eigenvalue_bounds.bracket_by_tests(is_below, near, aim=aim, norm=slack.norm)
    return _found(slack, forecast, bracket, jnp.bool_(True))


def suits_deflation(cost: Matrix, factor: Array) -> bool:
    is_small = cost.n <= _DEFLATED_ORDER and factor.size <= _DEFLATED_SIZE * cost.values.size
    return is_small and jnp.finfo(cost.dtype).dtype == jnp.float64


def by_products(
    make_product: Callable[[], Product],
    dtype: jnp.dtype,
    slack: Slack,
    query: EigenvalueQuery,
    forecast: Array,
    *,
    is_below: Callable[[Array], Array] | None = None,
    block: Array | None = None,
) -> EigenvalueBound:
    """For a Hermitian matrix whose norm is at most about the slack's.

    The quicker test is `is_below`, if there is one, or else deflation by `block` (n, r).
    """
    n = slack.weights.size
    if n <= DENSE_ORDER:
        return EigenvalueBound.exactly(eigenvalue_bounds.largest_dense(make_product(), n, dtype), forecast)
    budget = query.budget
    aim = query.aim
    most = jnp.where(slack.norm > 0, budget.max_steps, 0)
    is_tried = (forecast < _WORTH_TRYING * aim) & (aim < _LOOSE_AIM * slack.norm) & (most > 0)
    is_tried &= is_below is not None or block is not None
    # A proof that the forecast says will fail gets only the least steps, for the sake of some bound.
    is_promising = forecast < jnp.where(budget.patient, aim, PROMISING * aim)
    least = jnp.minimum(budget.min_steps, most)
    steps = jnp.where(is_promising, most, least)

    def search() -> Bracket:
        product = make_product()
        start = jax.random.normal(query.key, (n,), dtype) * (slack.weights > 0)
        risk = query.risk if block is None else query.risk / 2

        def plain(steps: Array) -> Bracket:
            own = budget._replace(max_steps=steps)
            return eigenvalue_bounds.bracket_largest(
                product, start, aim=aim, norm=slack.norm, risk=risk, budget=own
            )

        def quick_test() -> Outcome:
            if is_below is not None:
                return Outcome(is_proved=is_below(aim), was_run=jnp.bool_(True))
            assert block is not None
            allowed = jnp.where(is_tried, most, 0)  # under vmap both branches run
            return deflation.try_aim(
                product, block, start, aim=aim, norm=slack.norm, risk=risk, steps=allowed
            )

        if is_below is None and block is None:
            return plain(steps)
        is_proved, was_run = lax.cond(
            is_tried, quick_test, lambda: Outcome(jnp.bool_(False), jnp.bool_(False))
        )
        lower, upper = plain(jnp.where(is_proved, 0, jnp.where(was_run, least, steps)))
        lower = jnp.where(was_run & ~is_proved, jnp.maximum(lower, GIVE_UP * aim), lower)
        return Bracket(lower=lower, upper=jnp.where(is_proved, aim, upper))

    runs = (steps > 0) | is_tried
    return _found(slack, forecast, lax.cond(runs, search, lambda: _unknown(aim)), runs)


def _unknown(aim: Array) -> Bracket:
    return Bracket(lower=jnp.zeros_like(aim), upper=jnp.full_like(aim, jnp.inf))


def _found(slack: Slack, forecast: Array, bracket: Bracket, searched: Array) -> EigenvalueBound:
    """A slack of zeros needs no proof."""
    return EigenvalueBound(
        forecast, bracket._replace(upper=jnp.where(slack.norm == 0, 0, bracket.upper)), searched
    )
