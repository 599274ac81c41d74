"""MirrorProx: a first-order method for the saddle-point form of a sparse problem."""
