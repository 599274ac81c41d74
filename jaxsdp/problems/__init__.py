"""Applications: each has a builder that states its relaxation, and a way back to its own answer."""

from jaxsdp.problems.cuts import Cut, maxcut, round_cut

__all__ = ["Cut", "maxcut", "round_cut"]
