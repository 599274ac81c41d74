"""MaxCut: the Goemans-Williamson relaxation and its rounding."""
