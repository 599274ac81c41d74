"""What is done to a problem before a solver sees it, and the way back.

stage              the steps, in order
widening           float32 data in float64
equilibration      a diagonal congruence that brings the data to like sizes
curtis_reid        finding that congruence
facial_reduction   the restriction of X to a face of the cone, where the problem has no interior
faces              finding such a face
remeasuring        the errors of a point that has come back from a face, on the data before the reduction
padding            shapes that many problems share, so that they share compiled code
structure          what builders find out about stored constraints
stored, congruence the data of a problem on the host, and under tracing
"""
