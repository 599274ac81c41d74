"""The warnings and notes of a recovered signal: why it may be undetermined, and faults of the readings."""

from dataclasses import field

import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.phase.setups.base import Habits
from jaxsdp.phase.verdict import MOST_NOISE_RATIO, Quality
from jaxsdp.phase.weighting import FEW

# More modes explain a poor fit if they leave less than this share of the loss on the held-out readings.
_EXPLAINED = 0.7
# A note names at most this many empty frames, so that it stays one line.
_FRAMES_LISTED = 5


@pytree
class Findings:
    quality: Quality
    is_finished: Array
    is_poor: Array
    is_spread: Array  # X has a higher rank than noise explains
    disagrees: Array  # with a fit from another start
    floor: Array  # see `Statistics`
    moved: Array | None  # the root mean square of the corrections to the positions
    unseen: Array  # the number of unknowns that no valid reading depends on
    lifted_share: Array  # of the loss on the held-out readings, what more modes leave; or NaN
    habits: Habits = field(metadata=STATIC)
    modes: int = field(metadata=STATIC)


def warning(findings: Findings, spread: float, disagreement: float) -> str:
    rank = "one" if findings.modes == 1 else findings.modes
    more = "More measurements would settle it"
    if not findings.is_finished:
        return "the signal is undetermined: the solve was stopped before the fit had converged"
    if findings.disagrees and not _lacks_modes(findings):
        cause = f"another start fits equally well and differs by {disagreement:.0%}"
    elif findings.is_spread and not _lacks_modes(findings):
        cause = f"the rank exceeds {rank}, with {spread:.0%} of the trace beyond the signal"
    elif findings.quality.oversampling <= 2:
        cause = "no more numbers were measured than are unknown"
    else:
        cause = _poor_fit(findings.quality)
        return f"the signal is undetermined: {cause}. Likely cause: {_likely_cause(findings)}"
    if findings.quality.oversampling < FEW:
        return f"the signal is undetermined: {cause}. Likely cause: {_too_few(findings)}. {more}"
    if findings.is_poor:
        return f"the signal is undetermined: {cause}. Likely cause: {_likely_cause(findings)}"
    return f"the signal is undetermined: {cause}. {more}"


def notes(findings: Findings) -> tuple[str, ...]:
    found = _faults(findings)
    if findings.floor:
        found.append(f"a coarse camera: its darkest frame adds {findings.floor:.2g} to the background")
    if findings.moved:
        found.append(f"the positions were off by {findings.moved:.2g} pixels on average, and were corrected")
    # Ptychography always has parts that no window reaches.
    if findings.unseen and not (findings.habits.is_uneven or findings.habits.is_over_spectrum):
        found.append(
            f"{int(findings.unseen):,} pixels are unobserved, as no mask sees them, and come back as zero"
        )
    return tuple(found)


def _poor_fit(quality: Quality) -> str:
    if quality.noise_ratio > MOST_NOISE_RATIO:
        return f"the fit is poor, and leaves {quality.noise_ratio:,.0f} times the noise"
    return "the fit is poor"


def _lacks_modes(findings: Findings) -> bool:
    return bool(findings.is_poor and findings.lifted_share < _EXPLAINED)


def _faults(findings: Findings) -> list[str]:
    """Faults of the readings, the most damaging first. Missing modes look like a background and outliers."""
    if _lacks_modes(findings):
        return []
    quality = findings.quality
    found = []
    empty = np.flatnonzero(quality.empty_frames)
    if empty.size:
        listed = ", ".join(map(str, empty[:_FRAMES_LISTED]))
        if empty.size > _FRAMES_LISTED:
            listed += ", …"
        which = "an empty frame was" if empty.size == 1 else f"{empty.size:,} frames look empty, and were"
        found.append(f"{which} left out (counting from 0: {listed})")
    if quality.saturated:
        found.append(f"saturation: {int(quality.saturated):,} readings at the camera's limit were left out")
    if quality.background > 0:
        found.append(
            f"a background: the readings exceed the fit by {quality.background:.2g} or "
            "more; give it as background"
        )
    if quality.background < 0:
        found.append(f"too large a background was subtracted, by {-quality.background:.2g} or more")
    if quality.outliers:
        found.append(f"outliers: {int(quality.outliers):,} readings were far from the fit, and were left out")
    return found


def _likely_cause(findings: Findings) -> str:
    if _lacks_modes(findings):
        return (
            f"partial coherence: more modes explain {1 - findings.lifted_share:.0%} of the misfit on "
            f"readings that were held out, so ask for {findings.modes + 1} or more modes"
            + (f"; or {findings.habits.suspects}" if findings.habits.is_uneven else "")
        )
    causes = _faults(findings)[:1]
    if findings.quality.oversampling < FEW:
        causes.append(_too_few(findings))
    return "; or ".join([*causes, findings.habits.suspects][:2])


def _too_few(findings: Findings) -> str:
    ratio = findings.quality.oversampling
    what = findings.habits.frames
    return f"too few {what}, with {ratio:.2g} readings for each complex unknown where 6 are safe"
