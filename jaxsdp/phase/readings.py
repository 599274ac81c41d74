"""What a camera gives: intensities with missing pixels, a background, and perhaps a centred origin."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp.linalg.arrays import is_traced
from jaxsdp.model import inputs
from jaxsdp.model.operators.base import Operator
from jaxsdp.phase.recovery import Readings
from jaxsdp.phase.setups.general import as_setup, intensities_shape

# The mean intensity must lie within this power of the type's range, which leaves room for sums and products.
_RANGE_EXPONENT = 0.7
# The checks take this many readings at a time.
_CHUNK = 2**22


def prepare(
    operator: Operator, intensities: Any, valid: Any = None, background: Any = None, centred: bool = False
) -> tuple[Operator, Readings, np.dtype, bool]:
    """The checked operator and readings, the wider of their precisions, and whether all are valid."""
    if isinstance(intensities, np.ma.MaskedArray):
        present = ~np.ma.getmaskarray(intensities)
        valid = present if valid is None else present & _as_valid(valid, present.shape)
        intensities = intensities.data
    is_array = isinstance(intensities, np.ndarray | jax.Array) and intensities.dtype.kind in "iuf"
    values = intensities if is_array else inputs.as_array("intensities", intensities, missing=True)
    if jnp.iscomplexobj(values):
        raise TypeError("intensities must be real, not complex")
    shape = intensities_shape(operator)
    if values.shape not in (shape, operator.shape[:1]):
        raise ValueError(_mismatch(values.shape, shape))
    if centred and not as_setup(operator).is_far_field:
        raise ValueError("centred applies only to diffraction patterns, whose origin is the zero frequency")
    real = inputs.widest_type(operator, values)
    operator = inputs.with_precision(operator, real)
    operator = operator.for_problem(np.result_type(real, np.complex64) if operator.is_complex else real)

    # Under `jit` the arrays may be constants, which NumPy can still check.
    xp = jnp if is_traced((values, valid, background)) else np
    if valid is not None:
        valid = _as_valid(valid, values.shape)
    if background is not None:
        background = inputs.as_array("background", background, missing=True)
        if jnp.iscomplexobj(background):
            raise TypeError("background must be real, not complex")
        _check_shape("background", background, values.shape)
        is_known = xp.isfinite(background)
        if xp is jnp or not is_known.all():
            valid = is_known if valid is None else valid & is_known
        background = xp.where(is_known, background, 0).astype(real)
    count = as_setup(operator).frame_count

    def arranged(array: Any) -> Any:
        """As (frames, pixels), with one row if all frames are alike, and one column if all pixels are."""
        array = xp.asarray(array)
        if values.shape != shape or len(shape) == 1:
            array = xp.broadcast_to(array, values.shape).reshape(count, *shape[len(shape) > 1 :])
        array = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
        if array[0].size > 1 and len(shape) > 1:
            array = xp.broadcast_to(array, (len(array), *shape[1:]))
        if centred:
            array = xp.fft.ifftshift(array, axes=tuple(range(1, len(shape))))
        return array.reshape(len(array), -1)

    readings = jax.tree.map(arranged, Readings(values, valid, background))
    is_complete = xp is np and _check_values(readings, real)
    # The frames keep a narrow type. They are copied, since their owner can still change them.
    dtype = real if values.dtype.itemsize >= real.itemsize else values.dtype
    owned = readings.values.astype(dtype, copy=True) if xp is jnp else _aligned_copy(readings.values, dtype)
    readings = readings._replace(values=owned, valid=None if is_complete else readings.valid)
    return operator, jax.device_put(readings), real, is_complete


def _aligned_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """At an address from which JAX on a CPU makes no further copy."""
    size, alignment = array.size * dtype.itemsize, 64
    memory = np.empty(size + alignment, np.uint8)
    start = -memory.ctypes.data % alignment
    copy = memory[start : start + size].view(dtype.newbyteorder("=")).reshape(array.shape)
    copy[...] = array
    return copy


def _as_valid(valid: Any, shape: tuple[int, ...]) -> Any:
    if not np.issubdtype(getattr(valid, "dtype", float), np.bool_):
        valid = inputs.as_array("valid", valid)
        if not is_traced(valid) and np.any((valid != 0) & (valid != 1)):
            raise ValueError("valid must be booleans, true for a pixel that can be trusted")
    _check_shape("valid", valid, shape)
    return valid != 0 if is_traced(valid) else np.not_equal(np.asarray(valid), 0)


def _mismatch(given: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    text = f"intensities have shape {given}, but the masks or other set-up give the shape {wanted}"
    if given[-1:] + given[:-1] == wanted:
        return f"{text}; the frames go first, as in numpy.moveaxis(intensities, -1, 0)"
    return text


def _check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    try:
        np.broadcast_to(np.broadcast_to(0, array.shape), shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the intensities' {shape}; "
            f"that shape would fit, or {shape[1:]} for all frames alike"
        ) from None


def _check_values(readings: Readings, real: np.dtype) -> bool:
    """Whether all are valid."""
    shape = readings.values.shape
    whole = jax.tree.map(lambda array: np.broadcast_to(array, shape), readings)
    count = light = total = negative = 0.0
    step = max(_CHUNK // shape[1], 1)
    for first in range(0, shape[0], step):
        values, valid, background = jax.tree.map(
            lambda array, first=first: array[first : first + step], whole
        )
        present = np.isfinite(values) if valid is None else np.isfinite(values) & valid
        if not present.all():
            if np.any(np.isinf(values) if valid is None else np.isinf(values) & valid):
                raise ValueError("intensities has an entry that is infinite; mark a missing pixel with NaN")
            values, background = values[present], None if background is None else background[present]
        b = values if background is None else values - background
        count += b.size
        light += values.sum(dtype=float)
        total += b.sum(dtype=float)
        negative -= b.clip(max=0).sum(dtype=float)
    if not count:
        raise ValueError("intensities has an entry that is NaN or not valid at every pixel")
    if total == negative == 0:
        raise ValueError("intensities are all zero")
    if total <= 0 or negative > total:
        if readings.background is not None:
            raise ValueError(
                f"the background, of mean {(light - total) / count:.3g}, takes away more than "
                f"noise explains from intensities of mean {light / count:.3g}"
            )
        raise ValueError(
            "intensities are negative by more than noise explains; they must be squared magnitudes"
        )
    limits = np.finfo(real)
    if not float(limits.tiny) ** _RANGE_EXPONENT < total / count < float(limits.max) ** _RANGE_EXPONENT:
        raise ValueError(
            f"intensities near {total / count:.0e} are out of range for {real}; scale them, or use 64 bits"
        )
    return count == readings.values.size
