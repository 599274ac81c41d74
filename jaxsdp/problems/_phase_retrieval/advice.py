"""The warnings and notes of a recovered signal: why it may be undetermined, and faults of the readings."""

from dataclasses import field

import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.model.fit_quality import FitQuality

# Below this many measurements for each complex unknown, a fit often ends in a local minimum.
_FEW = 4.5
# A note names at most this many empty frames, so that it stays one line.
_FRAMES_LISTED = 5


@pytree
class Findings:
    quality: FitQuality
    is_finished: Array
    is_poor: Array
    is_spread: Array  # X has a higher rank than noise explains
    disagrees: Array  # with a fit from another start
    unseen: Array  # the number of unknowns that no valid reading depends on
    is_ptychography: bool = field(metadata=STATIC)


def warning(findings: Findings, spread: float, disagreement: float) -> str:
    more = "More measurements would settle it"
    if not findings.is_finished:
        return "the signal is undetermined: the solve was stopped before the fit had converged"
    if findings.disagrees:
        cause = f"another start fits equally well and differs by {disagreement:.0%}"
    elif findings.is_spread:
        cause = f"the rank exceeds one, with {spread:.0%} of the trace beyond the signal"
    elif findings.quality.oversampling <= 2:
        cause = "no more numbers were measured than are unknown"
    else:
        return f"the signal is undetermined: the fit is poor. Likely cause: {_likely_cause(findings)}"
    if findings.quality.oversampling < _FEW:
        return f"the signal is undetermined: {cause}. Likely cause: {_too_few(findings)}. {more}"
    if findings.is_poor:
        return f"the signal is undetermined: {cause}. Likely cause: {_likely_cause(findings)}"
    return f"the signal is undetermined: {cause}. {more}"


def notes(findings: Findings) -> tuple[str, ...]:
    found = _faults(findings.quality)
    # A spectrum always has parts that no window reaches.
    if findings.unseen and not findings.is_ptychography:
        found.append(
            f"{int(findings.unseen):,} pixels are unobserved, as no mask sees them, and come back as zero"
        )
    return tuple(found)


def _faults(quality: FitQuality) -> list[str]:
    """Faults of the readings, the most damaging first."""
    rejected = quality.rejected
    found = []
    empty = np.flatnonzero(rejected.empty_frames)
    if empty.size:
        listed = ", ".join(map(str, empty[:_FRAMES_LISTED]))
        if empty.size > _FRAMES_LISTED:
            listed += ", …"
        which = "an empty frame was" if empty.size == 1 else f"{empty.size:,} frames look empty, and were"
        found.append(f"{which} left out (counting from 0: {listed})")
    if rejected.saturated:
        found.append(f"saturation: {int(rejected.saturated):,} readings at the camera's limit were left out")
    if quality.background > 0:
        found.append(
            f"a background: the readings exceed the fit by {quality.background:.2g} or "
            "more; give it as background"
        )
    if quality.background < 0:
        found.append(f"too large a background was subtracted, by {-quality.background:.2g} or more")
    if rejected.outliers:
        found.append(
            f"outliers: {int(rejected.outliers):,} readings were far from the fit, and were left out"
        )
    return found


def _likely_cause(findings: Findings) -> str:
    causes = _faults(findings.quality)[:1]
    if findings.quality.oversampling < _FEW:
        causes.append(_too_few(findings))
    if findings.is_ptychography:
        causes.append(
            "shifts, frame order or a pupil that are not the microscope's, or amplitudes given as intensities"
        )
    else:
        causes.append(
            "frames that do not belong to these masks, centred frames that are not declared so, "
            "amplitudes given as intensities, or heavy noise"
        )
    return "; or ".join(causes[:2])


def _too_few(findings: Findings) -> str:
    what = "frames" if findings.is_ptychography else "masks"
    ratio = findings.quality.oversampling
    return f"too few {what}, with {ratio:.2g} readings for each complex unknown where 6 are safe"
