"""InteriorPoint: primal-dual path following on dense blocks.

solver                the start, the loop, and which point is kept
standard_form         the problem as stacks of blocks
predictor_corrector   one step: Mehrotra's method with the HKM direction
schur                 forming and factorising the Schur complement
error_estimate        when to ask the certificate for a check
"""
