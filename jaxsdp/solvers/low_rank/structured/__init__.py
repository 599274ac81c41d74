"""Burer-Monteiro for problems whose simple constraints can be kept exactly.

`recognition` finds those constraints, and `manifold` keeps them. `lagrangian` adds the rest to the objective,
`trust_region` minimises that, `multiplier_rules` moves the multipliers, and `solver` the rank. Where the data
have a narrow band, `banded_slack` gives the preconditioner and the proof.
"""
