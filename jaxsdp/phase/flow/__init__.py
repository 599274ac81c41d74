"""The solver that fits a signal: a start, sweeps over groups of frames, and L-BFGS on the amplitude loss."""
