"""Applications: each has a builder that states its relaxation, and a way back to its own answer."""

from jaxsdp.problems.completion import matrix_completion
from jaxsdp.problems.cuts import Cut, maxcut, round_cut
from jaxsdp.problems.oracles import from_oracle, nonnegative
from jaxsdp.problems.selection import compressive_sensing, sensor_selection

__all__ = [
    "Cut",
    "compressive_sensing",
    "from_oracle",
    "matrix_completion",
    "maxcut",
    "nonnegative",
    "round_cut",
    "sensor_selection",
]
