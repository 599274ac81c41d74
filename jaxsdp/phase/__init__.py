"""Phase retrieval: everything about frames, noise and signals. It hands the core a problem and a plan.

To read it in order:

- `setups`: the forward model, with one file for each kind of instrument.
- `readings`, `stack` and `statistics`: the frames in their own type, passes over them, and what they show.
- `builder`, `recovery` and `plan`: the problem, and the solvers that take it.
- `weighting` and `flow`: the loss, and the solver that fits a signal.
- `verdict`, `resolution` and `advice`: whether the fit predicts readings that it has not seen.
- `extraction`, `best_fit` and `signal`: from a solution to the picture.
"""
