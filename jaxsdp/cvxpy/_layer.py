"""A parametrised CVXPY model as a function that JAX can transform."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.conic.parametrised import ParametrisedForm
from jaxsdp.cvxpy._canonical import Canonical
from jaxsdp.linalg.arrays import matmul
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import inputs


def layer(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]
) -> Callable[..., tuple[Array, ...]]:
    """A function from the values of a model's parameters to a tuple of the values of its variables.

    It works under `jit`, `vmap` and `grad`, with no callback. Values with one more leading axis are a batch.
    Where the model has no solution, the results are NaN.

    Args:
        problem: a DPP model with linear, second-order and semidefinite cones.
        parameters: all of the model's, in the order in which the function takes them.
        variables: those to return. They may include a constraint's `dual_variables`.

    Example:
        >>> import cvxpy as cp, numpy as np
        >>> from jaxsdp.cvxpy import layer
        >>> X, G = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2))
        >>> nearest = layer(cp.Problem(cp.Minimize(cp.sum_squares(X - G))), [G], [X])
        >>> round(float(nearest(np.diag([2.0, -1.0]))[0].sum()), 3)
        2.0
    """
    _check_model(problem, parameters, variables)
    parameters = tuple(parameters)
    canonical = Canonical(problem)
    form = ParametrisedForm.of(canonical.program)
    to_theta = canonical.parameters(parameters)
    readers = [_reader(problem, canonical, leaf) for leaf in variables]

    @standard_promotion()
    def solve_one(*values: Array) -> tuple[Array, ...]:
        parts = [jnp.zeros(0, float)]
        for leaf, value in zip(parameters, values, strict=True):
            parts += [value.real.ravel(), value.imag.ravel()][: 1 + leaf.is_complex()]
        theta = to_theta.of(jnp.concatenate(parts, dtype=float))
        is_valid = jnp.isfinite(theta).all() & (canonical.weights.of(theta) >= 0).all()
        theta = jnp.where(is_valid, theta, 1)
        x, z = form.solve(jnp.append(theta, jnp.sqrt(jnp.abs(canonical.weights.of(theta)))), is_valid)
        return tuple(read(x, z) for read in readers)

    @jax.jit
    def solve_all(*values: Array) -> tuple[Array, ...]:
        axes = [0 if value.ndim > leaf.ndim else None for leaf, value in zip(parameters, values, strict=True)]
        return (jax.vmap(solve_one, axes) if 0 in axes else solve_one)(*values)

    def function(*values: Any, solver_args: object = None) -> tuple[Array, ...]:
        """`solver_args` is there for calls that were written for cvxpylayers, and has no effect."""
        return solve_all(*_checked_values(parameters, values))

    return function


def _check_model(problem: Any, parameters: Any, variables: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}")
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not (isinstance(leaves, list | tuple) and all(isinstance(leaf, kind) for leaf in leaves)):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}")
    for part in (problem.objective, *problem.constraints):
        if not part.is_dcp():
            raise ValueError(f"the model is not DCP, and so not DPP, in {part}")
        if not part.is_dcp(dpp=True):
            raise ValueError(
                f"the model is not DPP: its data must be affine in the parameters, and are not in {part}. "
                "Make a product or a function of parameters a parameter of its own"
            )
    given = [leaf.id for leaf in parameters]
    if sorted(given) != sorted(leaf.id for leaf in problem.parameters()):
        names = ", ".join(leaf.name() for leaf in problem.parameters()) or "none"
        raise ValueError(f"parameters must list each of the model's once, and no other. It has: {names}")


def _reader(problem: cp.Problem, canonical: Canonical, leaf: cp.Variable) -> Callable[[Array, Array], Array]:
    """From the conic program's x and duals to this variable."""
    if any(leaf is each for each in problem.variables()):
        selection = canonical.variable(leaf)
        return lambda x, _: selection.of(x)
    for constraint in problem.constraints:
        if any(leaf is each for each in constraint.dual_variables):
            return functools.partial(lambda table, _, z: matmul(table, z), canonical.dual(constraint, leaf))
    raise ValueError(f"{leaf.name()} is no variable of the model, and no dual variable of its constraints")


def _checked_values(parameters: Sequence[cp.Parameter], values: Sequence[Any]) -> list[Any]:
    if len(values) != len(parameters):
        raise TypeError(
            f"the layer takes a value for each of its {len(parameters)} parameters, not {len(values)}"
        )
    arrays = []
    batch_sizes = {}
    for leaf, value in zip(parameters, values, strict=True):
        name = f"parameter {leaf.name()}"
        array = inputs.as_array(name, value)
        if leaf.shape not in (array.shape, array.shape[1:]):
            raise ValueError(
                f"{name} must have shape {leaf.shape}, or one more axis for a batch, not {array.shape}"
            )
        if np.iscomplexobj(array) and not leaf.is_complex():
            raise TypeError(f"{name} must be real, not complex")
        if array.ndim > leaf.ndim:
            batch_sizes[leaf.name()] = len(array)
        arrays.append(array)
    if len(set(batch_sizes.values())) > 1:
        raise ValueError(f"the parameters' batches must have one size, not {batch_sizes}")
    return arrays
