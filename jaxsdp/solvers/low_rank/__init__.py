"""LowRank: the Burer-Monteiro method, which optimises a low-rank factor U of X = U U*.

solver                 the settings, the choice of method, and rank growth
rank                   limits on the rank
ascent                 new columns, from the slack's eigenvectors
method                 what the four methods have in common
mixing                 a unit diagonal and a sparse C: coordinate ascent
riemannian_cg          a unit diagonal and any other C: conjugate gradients on spheres
descent, lbfgs         a smooth loss: L-BFGS
augmented_lagrangian   other constraints: the method of multipliers around L-BFGS
"""
