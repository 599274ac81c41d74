"""How a solution moves with its data, by the implicit function theorem on the factor U of X = U U*.

conditions      what the rest needs to know of optimality conditions F(point) = 0
unit_rows       those of a problem with a unit diagonal
lagrangian      those of any other problem over matrices
preconditioner  for the Jacobian of the last, where dense matrices are affordable
newton          refinement of a solver's point until F is as small as rounding allows
implicit        the derivative of that point, which checks itself
envelope        the derivative of the optimal value
guards          NaN, or an error, in place of a derivative that does not exist
"""
