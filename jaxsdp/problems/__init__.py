"""Applications: each has a builder that states its relaxation, and a way back to its own answer."""

from jaxsdp.problems.completion import matrix_completion
from jaxsdp.problems.cuts import Cut, maxcut, round_cut
from jaxsdp.problems.oracles import from_oracle, nonnegative
from jaxsdp.problems.phase import estimate_trace, phase_retrieval
from jaxsdp.problems.selection import compressive_sensing, sensor_selection
from jaxsdp.problems.signals import Signal, extract_signal, signal_error

__all__ = [
    "Cut",
    "Signal",
    "compressive_sensing",
    "estimate_trace",
    "extract_signal",
    "from_oracle",
    "matrix_completion",
    "maxcut",
    "nonnegative",
    "phase_retrieval",
    "round_cut",
    "sensor_selection",
    "signal_error",
]
