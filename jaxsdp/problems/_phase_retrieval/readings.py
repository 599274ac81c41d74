"""What a camera gives: intensities with missing pixels, a background, and perhaps a centred origin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp import operators
from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import inputs
from jaxsdp.model.operators.base import Operator
from jaxsdp.model.operators.frames import Frames
from jaxsdp.model.operators.masks import Masked

# Floating-point readings count as photon counts if they are whole and their mean is below this. Much larger
# floats are whole only because they have no digits left for a fraction.
_MOST_COUNTS = 2**16
# The mean intensity must lie within this power of the type's range, which leaves room for sums and products.
_RANGE_EXPONENT = 0.7


class Readings(NamedTuple):
    """Arrays (frames, pixels), in the operator's own order and precision."""

    values: Array  # zero where they are not valid
    valid: Array | None
    background: Array | None


def prepare(
    A: Any, intensities: Any, valid: Any = None, background: Any = None, centred: bool = False
) -> tuple[Operator, Readings]:
    """The checked operator and readings, in the wider of their precisions."""
    operator = _as_operator(A)
    is_integer = np.issubdtype(getattr(intensities, "dtype", float), np.integer)
    if isinstance(intensities, np.ma.MaskedArray):
        intensities = np.ma.filled(intensities.astype(np.float32) if is_integer else intensities, np.nan)
    values = inputs.as_array("intensities", intensities, missing=True)
    if jnp.iscomplexobj(values):
        raise TypeError("intensities must be real, not complex")
    shape = operator.frames_shape if isinstance(operator, Frames) else operator.shape[:1]
    if values.shape not in (shape, operator.shape[:1]):
        raise ValueError(_mismatch(values.shape, shape))
    if centred and not (isinstance(operator, Masked) and not operator.cosine):
        raise ValueError("centred applies only to diffraction patterns, whose origin is the zero frequency")
    real = inputs.widest_type(operator, None if is_integer else values)
    operator = inputs.with_precision(operator, real)
    operator = operator.for_problem(signal_dtype(operator, real))

    # Under `jit` the arrays may be constants, which NumPy can still check.
    xp = jnp if is_traced((values, valid, background)) else np
    given_shape = values.shape
    present = xp.isfinite(values)
    if valid is not None:
        valid = _broadcast("valid", inputs.as_array("valid", valid), given_shape)
        if not is_traced(valid) and np.any((valid != 0) & (valid != 1)):
            raise ValueError("valid must be booleans, true for a pixel that can be trusted")
        present = present & (valid != 0)
    if background is not None:
        background = inputs.as_array("background", background, missing=True)
        if jnp.iscomplexobj(background):
            raise TypeError("background must be real, not complex")
        background = _broadcast("background", background, given_shape)
        present = present & xp.isfinite(background)
    if xp is np:
        _check_values(values, present, valid, background, real)
    is_complete = xp is np and bool(present.all())

    def arranged(array: Any, dtype: Any) -> Any:
        array = array if is_complete else xp.where(present, array, xp.zeros((), array.dtype))
        array = array.astype(dtype, copy=False).reshape(shape)
        if centred:
            array = xp.fft.ifftshift(array, axes=tuple(range(1, len(shape))))
        return array.reshape(operator.frame_count, -1)

    readings = Readings(
        values=arranged(values, real),
        valid=None if is_complete else arranged(present, bool),
        background=None if background is None else arranged(background, real),
    )
    return operator, jax.device_put(readings)


def signal_dtype(operator: Operator, real: jnp.dtype) -> np.dtype:
    return np.result_type(real, np.complex64) if operator.is_complex else np.dtype(real)


def are_counts(values: Array) -> Array:
    return jnp.all(values == jnp.round(values)) & (jnp.mean(values) < _MOST_COUNTS)


def _as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    A = inputs.as_array("A", A)
    if A.ndim != 2:
        raise ValueError(
            f"A must be an operator or a matrix, not of shape {A.shape}; "
            "for masks, pass operators.coded_diffraction(masks)"
        )
    real = jnp.finfo(jnp.result_type(A, jnp.float32)).dtype
    return operators.low_rank(A.conj(), jnp.ones((), real))


def _mismatch(given: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    text = f"intensities have shape {given}, but the masks or other set-up give the shape {wanted}"
    if given[-1:] + given[:-1] == wanted:
        return f"{text}; the frames go first, as in numpy.moveaxis(intensities, -1, 0)"
    return text


def _broadcast(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    try:
        xp = jnp if is_traced(array) else np
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the intensities' {shape}; "
            f"that shape would fit, or {shape[1:]} for all frames alike"
        ) from None


def _check_values(
    values: np.ndarray, present: np.ndarray, valid: np.ndarray | None, background: Any, real: np.dtype
) -> None:
    if np.any(np.isinf(values) if valid is None else np.isinf(values) & (valid != 0)):
        raise ValueError("intensities has an entry that is infinite; mark a missing pixel with NaN")
    if not present.any():
        raise ValueError("intensities has an entry that is NaN or not valid at every pixel")
    b = values if background is None else values - background
    b = b if present.all() else b[present]
    limits = np.finfo(real)
    mean = b.mean(dtype=float)
    if not b.any():
        raise ValueError("intensities are all zero")
    mean_negative_part = -b.clip(max=0).mean(dtype=float)
    if mean <= 0 or mean_negative_part > mean:
        if background is not None:
            raise ValueError(
                f"the background, of mean {background[present].mean(dtype=float):.3g}, takes away more than "
                f"noise explains from intensities of mean {values[present].mean(dtype=float):.3g}"
            )
        raise ValueError(
            "intensities are negative by more than noise explains; they must be squared magnitudes"
        )
    if not float(limits.tiny) ** _RANGE_EXPONENT < mean < float(limits.max) ** _RANGE_EXPONENT:
        raise ValueError(
            f"intensities near {mean:.0e} are out of range for {real}; scale them, or use 64 bits"
        )
