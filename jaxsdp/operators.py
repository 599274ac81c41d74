"""Linear maps A from Hermitian matrices to real measurements, for `jaxsdp.sdp`.

Measurement i of X is <Aᵢ, X> = tr(Aᵢ X). An operator is a pytree, with `shape` (m, n), `measure(U)` for
A(U U*), and `adjoint(y)`, which returns the function that multiplies a block by Σ yᵢ Aᵢ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import check_count
from jaxsdp.model import inputs
from jaxsdp.model.operators import composite, explicit, windows
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.model.operators.masks import Masked

__all__ = [
    "coded_dct",
    "coded_diffraction",
    "dense",
    "diagonal",
    "entries",
    "from_function",
    "low_rank",
    "ptychography",
    "sparse",
    "stack",
]


def dense(A: Any) -> Operator:
    """From an array (m, n, n) of Hermitian matrices. Of traced ones the Hermitian part is used."""
    matrices = inputs.as_array("A", A)
    if matrices.ndim != 3:
        raise ValueError(f"A must have shape (m, n, n), not {matrices.shape}")
    return explicit.Dense(jax.device_put(inputs.hermitian("A", matrices)))


def sparse(A: Any) -> Operator:
    """From a list of Hermitian SciPy sparse matrices, or a BCOO array (m, n, n) whose data may be traced."""
    if inputs.is_jax_sparse(A):
        entries = inputs.jax_sparse_entries("A", A, 3)
        return explicit.from_coordinates(A.shape[0], A.shape[1], entries)
    return explicit.from_coordinates(*inputs.sparse_entries("A", A))


def diagonal(n: int) -> Operator:
    """The diagonal of a matrix of order n. As an equality it implies a trace."""
    check_count("n", n, 1)
    return explicit.Diagonal(int(n))


def entries(n: int, rows: Any, columns: Any, *, imaginary: bool = False) -> Operator:
    """The real parts of X[rows, columns]; with `imaginary`, followed by their imaginary parts."""
    check_count("n", n, 1)
    rows, columns = inputs.as_indices("rows", rows, n), inputs.as_indices("columns", columns, n)
    if rows.size != columns.size:
        raise ValueError(f"rows and columns must be equally long, not {rows.size} and {columns.size}")
    low, high, values = (
        np.minimum(rows, columns),
        np.maximum(rows, columns),
        np.where(rows == columns, 1, 0.5),
    )
    if imaginary:
        low, high, values = (
            np.tile(low, 2),
            np.tile(high, 2),
            np.append(values, 0.5j * np.sign(columns - rows)),
        )
    return explicit.from_coordinates(low.size, int(n), Coordinates(np.arange(low.size), low, high, values))


def low_rank(vectors: Any, weights: Any = 1.0) -> Operator:
    """Aᵢ = weights[i] · a a* for the rows a of `vectors` (m, n). From (m, k, n), sums of k such terms."""
    vectors = inputs.as_array("vectors", vectors)
    if vectors.ndim not in (2, 3) or not vectors.size:
        raise ValueError(f"vectors must have shape (m, n) or (m, k, n), not {vectors.shape}")
    weights = inputs.as_real("weights", weights, vectors.shape[:-1], inputs.real_type(vectors, weights))
    m, n = vectors.shape[0], vectors.shape[-1]
    return explicit.LowRankTerms(jax.device_put(vectors.reshape(m, -1, n)), weights.reshape(m, -1))


def coded_diffraction(masks: Any) -> Operator:
    """The intensities abs(fftn(mask · x))², in NumPy's scaling, for `masks` (L, *x.shape). X is complex."""
    masks = _as_masks(masks)
    return Masked(
        jax.device_put(masks.astype(np.result_type(masks.dtype, np.complex64))), masks.ndim - 1, False
    )


def coded_dct(masks: Any) -> Operator:
    """The squares of dctn(mask · x, norm="ortho"), for real `masks` (L, *x.shape). X is real."""
    masks = _as_masks(masks)
    if jnp.iscomplexobj(masks):
        raise TypeError("masks must be real for coded_dct")
    return Masked(jax.device_put(masks), masks.ndim - 1, True)


def _as_masks(masks: Any) -> Any:
    masks = inputs.as_array("masks", masks)
    if not 2 <= masks.ndim <= 4 or not masks.size:
        raise ValueError(f"masks must have shape (L, *x.shape), for x with 1 to 3 axes, not {masks.shape}")
    return masks.astype(jnp.promote_types(masks.dtype, np.float32))


def ptychography(pupil: Any, shifts: Any, shape: tuple[int, int] | None) -> Operator:
    """Fourier ptychography: small images of one object, each made from another part of its spectrum.

    With spectrum = fftshift(fft2(x)), frame j is abs(ifft2(pupil · window))², for the window of the
    spectrum whose centre lies `shifts[j]` from its own. X is over the coefficients that are observed.

    Args:
        pupil: (h, w), centred, and zero outside the aperture. Its phase is the aberration.
        shifts: (L, 2), in rows and columns of the spectrum. They may be fractional.
        shape: of the object x. None chooses the least whole multiple of (h, w) that holds every window.
            Traced shifts need a shape, and X is over the whole spectrum if they or the pupil are traced.
    """
    return windows.lay_out(pupil, shifts, shape)


def stack(*operators: Operator) -> Operator:
    """The measurements of each operator in turn."""
    if not operators or not all(isinstance(part, Operator) for part in operators):
        raise TypeError("stack takes one or more operators from jaxsdp.operators, as separate arguments")
    if len(orders := {part.shape[1] for part in operators}) > 1:
        raise ValueError(f"stacked operators must act on matrices of one order, not {sorted(orders)}")
    return composite.Stack(operators)


def from_function(
    function: Callable[..., Array], n: int, params: Any = None, *, complex: bool = False
) -> Operator:
    """From a JAX function that gives A(U U*) for any factor U of shape (n, r). Autodiff gives the adjoint.

    It is called as `function(U, params)`, or without `params` as `function(U)`, and returns a real vector.
    Arrays belong in `params`, which is a pytree, and not in a closure. `complex` says that X is.
    `sdp` tests that the function is linear in U U*, unless the parameters are traced.
    """
    check_count("n", n, 1)
    if not callable(function):
        raise TypeError(f"function must be callable, not a {type(function).__name__}")
    real = inputs.real_type(params)
    dtype = np.result_type(real, np.complex64) if complex else real
    operator = composite.Function(function, jax.device_put(params), jnp.zeros(0, real), int(n), bool(complex))
    z = jax.eval_shape(composite.Function.call, operator, jax.ShapeDtypeStruct((n, 2), dtype))
    if getattr(z, "ndim", None) != 1 or not jnp.issubdtype(z.dtype, jnp.floating):
        raise ValueError(f"function must return a real vector for a factor of shape (n, r), not {z}")
    operator = dataclasses.replace(operator, norms=jnp.zeros(z.shape, real))
    return dataclasses.replace(
        operator, norms=composite.estimate_norms(jax.lax.stop_gradient(operator), dtype)
    )
