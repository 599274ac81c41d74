"""Applications: each has a builder that states its relaxation, and a way back to its own answer."""

from typing import TYPE_CHECKING

from jaxsdp.lazy import loader

if TYPE_CHECKING:
    from jaxsdp.phase.builder import estimate_trace, phase_retrieval
    from jaxsdp.phase.extraction import extract_signal
    from jaxsdp.phase.signal import Signal, signal_error
    from jaxsdp.problems._completion import matrix_completion
    from jaxsdp.problems._compressive_sensing import compressive_sensing
    from jaxsdp.problems._lasserre import lasserre
    from jaxsdp.problems._lmi import matrix_inequality
    from jaxsdp.problems._max2sat.relaxation import gap_relaxation, max2sat
    from jaxsdp.problems._max2sat.rounding import Truth, round_formula
    from jaxsdp.problems._maxcut.batches import maxcut_batch, maxcut_edges
    from jaxsdp.problems._maxcut.binary import ising, qubo, round_binary
    from jaxsdp.problems._maxcut.relaxation import maxcut
    from jaxsdp.problems._maxcut.rounding import Cut, round_cut
    from jaxsdp.problems._oracle import from_oracle, nonnegative
    from jaxsdp.problems._qap.relaxation import qap
    from jaxsdp.problems._qap.rounding import Permutation, round_permutation
    from jaxsdp.problems._sensor_selection import sensor_selection
    from jaxsdp.problems._theta import StableSet, lovasz_theta, round_stable_set

__all__ = [
    "Cut",
    "Permutation",
    "Signal",
    "StableSet",
    "Truth",
    "compressive_sensing",
    "estimate_trace",
    "extract_signal",
    "from_oracle",
    "gap_relaxation",
    "ising",
    "lasserre",
    "lovasz_theta",
    "matrix_completion",
    "matrix_inequality",
    "max2sat",
    "maxcut",
    "maxcut_batch",
    "maxcut_edges",
    "nonnegative",
    "phase_retrieval",
    "qap",
    "qubo",
    "round_binary",
    "round_cut",
    "round_formula",
    "round_permutation",
    "round_stable_set",
    "sensor_selection",
    "signal_error",
]

__getattr__ = loader(
    __name__,
    {
        "problems._completion": "matrix_completion",
        "problems._compressive_sensing": "compressive_sensing",
        "problems._lasserre": "lasserre",
        "problems._lmi": "matrix_inequality",
        "problems._max2sat.relaxation": "gap_relaxation max2sat",
        "problems._max2sat.rounding": "Truth round_formula",
        "problems._maxcut.batches": "maxcut_batch maxcut_edges",
        "problems._maxcut.binary": "ising qubo round_binary",
        "problems._maxcut.relaxation": "maxcut",
        "problems._maxcut.rounding": "Cut round_cut",
        "problems._oracle": "from_oracle nonnegative",
        "phase.builder": "estimate_trace phase_retrieval",
        "phase.extraction": "extract_signal",
        "phase.signal": "Signal signal_error",
        "problems._qap.relaxation": "qap",
        "problems._qap.rounding": "Permutation round_permutation",
        "problems._sensor_selection": "sensor_selection",
        "problems._theta": "StableSet lovasz_theta round_stable_set",
    },
)


def __dir__() -> list[str]:
    return __all__
