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
from jaxsdp.linalg.promotion import standard_promotion
from jaxsdp.model import functions, inputs
from jaxsdp.model.operators import composite, explicit
from jaxsdp.model.operators.base import Coordinates, Operator
from jaxsdp.phase.setups import fourier_ptychography
from jaxsdp.phase.setups import scanning as scans
from jaxsdp.phase.setups.defocus import DefocusStack
from jaxsdp.phase.setups.masks import CosineMasked, Masked

__all__ = [
    "coded_dct",
    "coded_diffraction",
    "defocus_stack",
    "dense",
    "diagonal",
    "entries",
    "from_function",
    "low_rank",
    "ptychography",
    "scanning",
    "sparse",
    "stack",
]

# A mask has the shape of the signal, and JAX's Fourier transforms take at most this many axes.
_MAX_SIGNAL_AXES = 3


@standard_promotion()
def dense(A: Any) -> Operator:
    """A(X)ᵢ = tr(Aᵢ X), for dense Hermitian matrices Aᵢ.

    Args:
        A: (m, n, n). Concrete matrices must be Hermitian. Of traced ones the Hermitian part is used.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators
        >>> A = operators.dense([np.eye(2), [[0, 1], [1, 0]]])
        >>> A.shape
        (2, 2)
        >>> A.measure([[1.0], [2.0]]).tolist()
        [5.0, 4.0]
    """
    matrices = inputs.as_array("A", A)
    if matrices.ndim != 3:
        raise ValueError(f"A must have shape (m, n, n), not {matrices.shape}")
    return explicit.Dense(jax.device_put(inputs.hermitian("A", matrices)))


@standard_promotion()
def sparse(A: Any) -> Operator:
    """A(X)ᵢ = tr(Aᵢ X), for sparse Hermitian matrices Aᵢ.

    Args:
        A: a list of m Hermitian SciPy sparse matrices (n, n); one SciPy sparse table (m, n²), whose rows
            are those matrices ravelled, or (m, n, n); or a BCOO array (m, n, n) whose data may be
            traced. Of a BCOO array the Hermitian part is used.

    Example:
        >>> import scipy.sparse
        >>> from jaxsdp import operators
        >>> A = operators.sparse([scipy.sparse.eye_array(2)])
        >>> A.measure([[1.0], [2.0]]).tolist()
        [5.0]
    """
    if inputs.is_jax_sparse(A):
        entries = inputs.jax_sparse_entries("A", A, 3)
        return explicit.from_coordinates(A.shape[0], A.shape[1], entries)
    return explicit.from_coordinates(*inputs.sparse_entries("A", A))


@standard_promotion()
def diagonal(n: int) -> Operator:
    """A(X) = diag(X), with shape (n,), for X of order n. An equality constraint on it fixes the trace.

    Example:
        >>> from jaxsdp import operators
        >>> operators.diagonal(2).measure([[1.0], [2.0]]).tolist()
        [1.0, 4.0]
    """
    check_count("n", n, 1)
    return explicit.Diagonal(int(n))


@standard_promotion()
def entries(n: int, rows: Any, columns: Any, *, imaginary: bool = False) -> Operator:
    """A(X)ᵢ = Re X[rows[i], columns[i]].

    Args:
        n: the order of X.
        rows: (k,), integers from 0 to n − 1, which must not be traced.
        columns: (k,), likewise.
        imaginary: whether the k imaginary parts follow, which makes 2k measurements.

    Example:
        >>> from jaxsdp import operators
        >>> A = operators.entries(3, rows=[0, 1], columns=[2, 1])
        >>> A.measure([[1.0], [2.0], [3.0]]).tolist()
        [3.0, 4.0]
    """
    check_count("n", n, 1)
    rows = inputs.as_indices("rows", rows, n)
    columns = inputs.as_indices("columns", columns, n)
    if rows.size != columns.size:
        raise ValueError(f"rows and columns must be equally long, not {rows.size} and {columns.size}")
    low = np.minimum(rows, columns)
    high = np.maximum(rows, columns)
    values = np.where(rows == columns, 1, 0.5)
    if imaginary:
        low = np.tile(low, 2)
        high = np.tile(high, 2)
        values = np.append(values, 0.5j * np.sign(columns - rows))
    m = low.size
    terms = Coordinates(which=np.arange(m), rows=low, columns=high, values=values)
    return explicit.from_coordinates(m, int(n), terms)


@standard_promotion()
def low_rank(vectors: Any, weights: Any = 1.0) -> Operator:
    """A(X)ᵢ = wᵢ aᵢ* X aᵢ, so that Aᵢ = wᵢ aᵢ aᵢ*; or sums of k such terms.

    Args:
        vectors: (m, n), with the aᵢ as rows, or (m, k, n) for k terms in each Aᵢ.
        weights: the real w, as one number or with shape (m,) or (m, k).

    Example:
        >>> from jaxsdp import operators
        >>> A = operators.low_rank([[1.0, 1.0], [1.0, -1.0]])
        >>> A.measure([[1.0], [2.0]]).tolist()
        [9.0, 1.0]
    """
    vectors = inputs.as_array("vectors", vectors)
    if vectors.ndim not in (2, 3) or not vectors.size:
        raise ValueError(f"vectors must have shape (m, n) or (m, k, n), not {vectors.shape}")
    weights = inputs.as_real("weights", weights, vectors.shape[:-1], inputs.real_type(vectors, weights))
    m = vectors.shape[0]
    n = vectors.shape[-1]
    return explicit.LowRankTerms(
        vectors=jax.device_put(vectors.reshape(m, -1, n)), weights=weights.reshape(m, -1)
    )


@standard_promotion()
def coded_diffraction(masks: Any) -> Operator:
    """Coded diffraction patterns: A(x x*) = |fftn(masks[j] · x)|² for each j, in NumPy's scaling.

    X is complex, of order n = x.size, and the L · n measurements are the ravelled frames.

    Args:
        masks: (L, *x.shape), for a signal x with 1 to 3 axes.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators
        >>> A = operators.coded_diffraction([[1, 1], [1, -1]])
        >>> A.measure(np.array([[1], [2]], complex)).round(3).tolist()
        [9.0, 1.0, 1.0, 9.0]
    """
    masks = _as_masks(masks)
    masks = masks.astype(np.result_type(masks.dtype, np.complex64))
    return Masked(masks=jax.device_put(masks), axes=masks.ndim - 1)


@standard_promotion()
def coded_dct(masks: Any) -> Operator:
    """The real analogue of `coded_diffraction`: A(x xᵀ) = dctn(masks[j] · x, norm="ortho")² for each j.

    X is real, of order n = x.size, and the L · n measurements are the ravelled frames.

    Args:
        masks: (L, *x.shape), real, for a signal x with 1 to 3 axes.

    Example:
        >>> from jaxsdp import operators
        >>> A = operators.coded_dct([[1, 1], [1, -1]])
        >>> [round(float(z), 3) for z in A.measure([[1.0], [2.0]])]
        [4.5, 0.5, 0.5, 4.5]
    """
    masks = _as_masks(masks)
    if jnp.iscomplexobj(masks):
        raise TypeError("masks must be real for coded_dct")
    return CosineMasked(masks=jax.device_put(masks), axes=masks.ndim - 1)


def _as_masks(masks: Any) -> Any:
    masks = inputs.as_array("masks", masks)
    if not 1 <= masks.ndim - 1 <= _MAX_SIGNAL_AXES or not masks.size:
        raise ValueError(f"masks must have shape (L, *x.shape), for x with 1 to 3 axes, not {masks.shape}")
    return masks.astype(jnp.promote_types(masks.dtype, np.float32))


@standard_promotion()
def ptychography(pupil: Any, shifts: Any, shape: tuple[int, int] | None) -> Operator:
    """Fourier ptychography: small images of one object, each made from another part of its spectrum.

    With spectrum = fftshift(fft2(x)), frame j is abs(ifft2(pupil · window))², for the window of the
    spectrum whose centre lies `shifts[j]` from its own. X is over the coefficients that are observed.

    Args:
        pupil: (h, w), centred, and zero outside the aperture. Its phase is the aberration.
        shifts: (L, 2), in rows and columns of the spectrum. They may be fractional.
        shape: of the object x. None chooses the least whole multiple of (h, w) that holds every window.
            Traced shifts need a shape, and X is over the whole spectrum if they or the pupil are traced.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators
        >>> A = operators.ptychography(np.ones((4, 4)), [[0, 0], [0, 2]], (8, 8))
        >>> A.shape  # two frames of 4 × 4 pixels, which observe 4 × 6 coefficients
        (32, 24)
    """
    return fourier_ptychography.lay_out(pupil, shifts, shape)


@standard_promotion()
def scanning(
    probe: Any, positions: Any, shape: tuple[int, int] | None = None, *, transfers: Any = None
) -> Operator:
    """Scanning ptychography: frame j is abs(fft2(probe · window))², for the window of x at `positions[j]`.

    Args:
        probe: (h, w), or (K, h, w) for K incoherent modes, whose frames add up.
        positions: (L, 2), the row and column of each window's corner in pixels. They may be fractional.
        shape: of the object x. None chooses the least that holds every window, and counts positions that
            are negative, or far from zero, from the first. Traced positions need a shape.
        transfers: for the near field, (h, w) or (L, h, w) in FFT order. Frame j is then
            abs(ifft2(transfer · fft2(probe · window)))².

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators
        >>> operators.scanning(np.ones((4, 4)), [[0, 0], [0, 2]]).shape  # an object of 4 × 6
        (32, 24)
    """
    return scans.lay_out(probe, positions, shape, transfers)


@standard_promotion()
def defocus_stack(transfers: Any) -> Operator:
    """Images of one object in several planes: frame j is abs(ifft2(transfers[j] · fft2(x)))².

    X is over the spectrum of x.

    Args:
        transfers: (L, h, w), in FFT order.

    Example:
        >>> import numpy as np
        >>> from jaxsdp import operators
        >>> operators.defocus_stack(np.ones((3, 4, 4))).shape
        (48, 16)
    """
    transfers = inputs.as_array("transfers", transfers)
    if transfers.ndim != 3 or not transfers.size:
        raise ValueError(f"transfers must have shape (L, h, w), one for each plane, not {transfers.shape}")
    return DefocusStack(jax.device_put(transfers.astype(np.result_type(transfers.dtype, np.complex64))))


@standard_promotion()
def stack(*operators: Operator) -> Operator:
    """A(X) = (A₁(X), A₂(X), …): the concatenated measurements of operators on matrices of one order.

    Example:
        >>> from jaxsdp import operators
        >>> A = operators.stack(operators.diagonal(2), operators.entries(2, [0], [1]))
        >>> A.measure([[1.0], [2.0]]).tolist()
        [1.0, 4.0, 2.0]
    """
    if not operators or not all(isinstance(part, Operator) for part in operators):
        raise TypeError("stack takes one or more operators from jaxsdp.operators, as separate arguments")
    orders = {part.shape[1] for part in operators}
    if len(orders) > 1:
        raise ValueError(f"stacked operators must act on matrices of one order, not {sorted(orders)}")
    return composite.Stack(operators)


@standard_promotion()
def from_function(
    function: Callable[..., Array], n: int, params: Any = None, *, complex: bool = False
) -> Operator:
    """From a JAX function that gives A(U U*) for any factor U of shape (n, r). Autodiff gives the adjoint.

    `sdp` traces the function for each problem, with all that it reads then. It also tests that the function
    is linear in U U*, unless the parameters are traced.

    Args:
        function: returns a real vector (m,). It is called as `function(U, params)`, or without `params`
            as `function(U)`.
        n: the order of X.
        params: a pytree. Numbers that change belong here, since one in a closure is compiled in.
        complex: whether X is complex.

    Example:
        >>> from jaxsdp import operators
        >>> A = operators.from_function(lambda U: (U**2).sum(axis=1), n=2)
        >>> A.measure([[1.0], [2.0]]).tolist()
        [1.0, 4.0]
    """
    check_count("n", n, 1)
    if not callable(function):
        raise TypeError(f"function must be callable, not a {type(function).__name__}")
    real = inputs.real_type(params)
    dtype = np.result_type(real, np.complex64) if complex else real
    operator = composite.Function(
        function=function,
        params=functions.copied(params),
        norms=jnp.zeros(0, real),
        n=int(n),
        complex=bool(complex),
    )
    z = jax.eval_shape(lambda factor: operator.call(factor), jax.ShapeDtypeStruct((n, 2), dtype))
    if getattr(z, "ndim", None) != 1 or not jnp.issubdtype(z.dtype, jnp.floating):
        raise ValueError(f"function must return a real vector for a factor of shape (n, r), not {z}")
    operator = dataclasses.replace(operator, norms=jnp.zeros(z.shape, real))
    return dataclasses.replace(operator, norms=operator.frozen(dtype).with_norms(dtype).norms)
