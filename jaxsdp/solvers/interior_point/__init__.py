"""InteriorPoint: primal-dual path following on dense blocks.

solver                the start, the loop, and which point is kept
standard_form         the problem as stacks of blocks
assessment            the residuals of a point, and when to ask the certificate for a check
predictor_corrector   one step: Mehrotra's method with the HKM direction
schur                 forming and factorising the Schur complement
polishing             following the path beyond the tolerance, to the solution that is differentiated
derivative            the derivative of that solution, by one direct solve
"""
