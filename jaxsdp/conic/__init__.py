"""Programs over cones with free variables, as SDPs in standard form.

program        the data: equalities, inequalities, second-order cones, squares and semidefinite cones
null_vectors   rows that a matrix inequality can do without
opposites      pairs of inequalities that are equalities
second_order   cones and squares as 2 × 2 blocks, for the interior-point method
elimination    removing the free variables, which SeDuMi's files need too
packing        from the variables of the cones to X, and back
direct         the form in which cones and squares stay what they are, for ADMM
forms          the primal or the dual as a problem, and its answer as that of the program
residuals      the errors of that answer on the program's own data
plan           which form goes first, and what follows

With data that are traced:
affine               matrices that are affine in parameters
parametrised         the primal or the dual form of such a program, and its solution
traced_elimination   removing the free variables and the squares, by rotations
traced_sdp           solving what is left
"""
