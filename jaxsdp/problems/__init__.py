"""Applications: each has a builder that states its relaxation, and a way back to its own answer."""

from jaxsdp.problems.completion import matrix_completion
from jaxsdp.problems.cuts import Cut, maxcut, maxcut_batch, round_cut
from jaxsdp.problems.formulas import gap_relaxation, max2sat
from jaxsdp.problems.inequalities import matrix_inequality
from jaxsdp.problems.quadratic import Permutation, qap, round_permutation
from jaxsdp.problems.truth import Truth, round_formula
from jaxsdp.problems.squares import lasserre
from jaxsdp.problems.oracles import from_oracle, nonnegative
from jaxsdp.problems.phase import estimate_trace, phase_retrieval
from jaxsdp.problems.selection import compressive_sensing, sensor_selection
from jaxsdp.problems.signals import Signal, extract_signal, signal_error
from jaxsdp.problems.theta import StableSet, lovasz_theta, round_stable_set

__all__ = [
    "Cut",
    "gap_relaxation",
    "max2sat",
    "matrix_inequality",
    "Permutation",
    "qap",
    "round_permutation",
    "Truth",
    "round_formula",
    "lasserre",
    "Signal",
    "StableSet",
    "compressive_sensing",
    "estimate_trace",
    "extract_signal",
    "from_oracle",
    "lovasz_theta",
    "matrix_completion",
    "maxcut",
    "maxcut_batch",
    "nonnegative",
    "phase_retrieval",
    "round_cut",
    "round_stable_set",
    "sensor_selection",
    "signal_error",
]
