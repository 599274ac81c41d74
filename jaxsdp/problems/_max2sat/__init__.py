"""MAX-2-SAT: the relaxation and its rounding."""
