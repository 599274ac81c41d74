"""Phase retrieval: find x from intensities |aᵢ* x|², by way of X = x x*, in which they are linear."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp import operators
from jaxsdp.linalg import noise as hashing
from jaxsdp.linalg.arrays import divide, is_number, is_traced, length
from jaxsdp.model import costs, inputs
from jaxsdp.model.domains.semidefinite import Cover, Semidefinite
from jaxsdp.model.losses import LeastSquares, Poisson
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.frames import MAX_FIELD_ENTRIES, Frames, Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Target

# Solvers that need a bounded trace get this many times the estimate, as in the SketchyCGAL paper.
_TRACE_MARGIN = 3
# The background of a Poisson fit, as a share of each frame's mean.
_BACKGROUND = 0.01
# No frame counts as darker than this share of the brightest.
_DARKEST = 1e-4
_PROBES = 8
_SMALL_WORK = 2**20


def phase_retrieval(
    A: Any, intensities: Any, *, form: str = "fit", noise: str | None = None, trace_weight: Any = 0.0
) -> Problem:
    """The convex relaxation of recovering x from its intensities b. `extract_signal` reads x off a solution.

    The objective has no units, so nothing depends on the scale of x. τ is `estimate_trace(A, intensities)`.

    Args:
        A: an operator such as `operators.coded_diffraction(masks)`, or a matrix M with b = abs(M @ x)².
        intensities: b, shaped like the operator's frames, or as a vector.
        form: "fit" minimises misfit + trace_weight · tr X / τ. "trace" minimises tr X / τ subject to
            A(X) = b, which suits only exact intensities.
        noise: with "gaussian" the misfit is ‖A(X) − b‖² / ‖b‖². With "poisson" it is the negative log
            likelihood of counts, less its least value, over Σ b. That is the default for ptychography,
            where least squares would see only the brightest frames.
        trace_weight: a positive one favours a low rank, and shrinks X.
    """
    if form not in ("fit", "trace") or noise not in ("gaussian", "poisson", None):
        raise ValueError(
            f"form must be 'fit' or 'trace', and noise 'gaussian' or 'poisson', not {form!r} and {noise!r}"
        )
    if not is_traced(trace_weight) and not (
        is_number(trace_weight, numbers.Real) and 0 <= trace_weight < math.inf
    ):
        raise ValueError(f"trace_weight must be a number, 0 or more, not {trace_weight!r}")
    operator, b = _prepare(A, intensities)
    noise = noise or ("poisson" if isinstance(operator, Ptychography) else "gaussian")
    return _build(operator, b, jnp.asarray(trace_weight, b.dtype), form, noise)


def estimate_trace(A: Any, intensities: Any) -> Array:
    """An estimate of tr X = ‖x‖², from the total intensity. The arguments are those of `phase_retrieval`."""
    return _estimate_trace(*_prepare(A, intensities))


def _prepare(A: Any, intensities: Any) -> tuple[Operator, Array]:
    """The checked operator and intensities, in the wider of their precisions."""
    if not isinstance(A, Operator):
        A = inputs.as_array("A", A)
        if A.ndim != 2:
            raise ValueError(
                f"A must be an operator or a matrix, not of shape {A.shape}; "
                "for masks, pass operators.coded_diffraction(masks)"
            )
        real = jnp.finfo(jnp.result_type(A, jnp.float32)).dtype
        A = operators.low_rank(A.conj(), jnp.ones((), real))
    counted = np.issubdtype(getattr(intensities, "dtype", float), np.integer)
    b = inputs.as_array("intensities", intensities)
    shape = A.frames_shape if isinstance(A, Frames) else A.shape[:1]
    if b.shape not in (shape, A.shape[:1]):
        raise ValueError(
            f"intensities have shape {b.shape}, but the masks or other set-up give the shape {shape}"
        )
    real = inputs.widest_type(A, None if counted else b)
    A, b = inputs.with_precision(A, real), inputs.as_real("intensities", b.ravel(), A.shape[:1], real)
    A._check(_dtype(A, real))
    if not is_traced((A, b)):
        _check_values(A, np.asarray(b))
    return A, b


def _dtype(operator: Operator, real: jnp.dtype) -> np.dtype:
    return np.result_type(real, np.complex64) if operator._is_complex else np.dtype(real)


def _check_values(operator: Operator, b: np.ndarray) -> None:
    limits, mean = np.finfo(b.dtype), b.mean(dtype=float)
    if not b.any():
        raise ValueError("intensities are all zero")
    if mean <= 0 or -b.clip(max=0).mean(dtype=float) > mean:
        raise ValueError(
            "intensities are negative by more than noise explains; they must be squared magnitudes"
        )
    if not float(limits.tiny) ** 0.7 < mean < float(limits.max) ** 0.7:
        raise ValueError(
            f"intensities near {mean:.0e} are out of range for {b.dtype}; scale them, or use 64 bits"
        )
    if isinstance(operator, Frames):
        coverage = np.asarray(_coverage(operator, np.ones(operator.frames_shape[0], b.dtype)))
        if (unseen := np.flatnonzero(coverage == 0)).size:
            place = tuple(map(int, np.unravel_index(unseen[0], operator.frames_shape[1:])))
            raise ValueError(f"masks leave {unseen.size:,} pixels unobserved: every mask is zero at {place}")


@jax.jit
def _coverage(operator: Frames, weights: Array) -> Array:
    return operator.coverage(weights)


@jax.jit
def _estimate_trace(operator: Operator, b: Array) -> Array:
    """Σ b = x* A*(1) x, which is divided by the mean eigenvalue of A*(1)."""
    if isinstance(operator, Frames):
        return jnp.mean(b) * (
            b.size / jnp.mean(operator.coverage(jnp.ones(operator.frames_shape[0], b.dtype)))
        )
    probes = hashing.normal(jax.random.key(0), (operator.shape[1], _PROBES), _dtype(operator, b.dtype))
    return jnp.mean(b) * divide(probes.size, jnp.mean(operator.measure(jnp.sign(probes))))


@jax.jit(static_argnums=(3, 4))
def _build(operator: Operator, b: Array, trace_weight: Array, form: str, noise: str) -> Problem:
    n, trace, dtype = operator.shape[1], _estimate_trace(operator, b), _dtype(operator, b.dtype)
    cost = costs.from_diagonal(jnp.full(n, (1 if form == "trace" else trace_weight) / trace), dtype)
    cover = None
    if isinstance(operator, Frames):
        cover = Cover(jnp.ones_like(trace), operator.coverage(jnp.ones(operator.frames_shape[0], b.dtype)))
    domain = Semidefinite(cost, operator, cover=cover, likely_trace=_TRACE_MARGIN * trace)

    target: Target = Equality(b)
    if form == "fit" and noise == "gaussian":
        target = LeastSquares(b, 1 / length(b))
    elif form == "fit":
        target = Poisson(jnp.maximum(b, 0), _BACKGROUND * _brightness(operator, b), 1 / jnp.mean(b) / b.size)
    # A Poisson fit of rank one is often trapped, between the measurements that it has all but zeroed.
    first = 2 if isinstance(target, Poisson) else 1
    most = n if is_small(operator) else 2 * first if 4 * b.size <= MAX_FIELD_ENTRIES else 2
    return Problem(domain, target, jnp.zeros_like(trace), ranks=(first, most))


def is_small(operator: Operator) -> bool:
    """Whether a rank near √n is affordable. The optimum for noisy intensities has such a rank."""
    m, n = operator.shape
    return m * n**0.5 <= _SMALL_WORK


def _brightness(operator: Operator, b: Array) -> Array:
    """The mean intensity; for ptychography, that of each measurement's own frame."""
    if not isinstance(operator, Ptychography):
        return jnp.mean(b)
    means = b.reshape(operator.frames_shape[0], -1).mean(axis=1)
    return operator.per_measurement(jnp.maximum(means, _DARKEST * jnp.max(means)))
