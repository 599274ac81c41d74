"""Pictures for the command. This needs matplotlib, from the `plot` extra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxsdp.driver.progress import Progress


def convergence(history: Sequence[Progress], tol: float, title: str) -> Figure:
    """The bound and the objective closing in on each other, and the gap between them."""
    steps, objective, bound, gap = np.array([(p.steps, p.objective, p.bound, p.gap) for p in history]).T
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    values, gaps = figure.subplots(1, 2, sharex=True)

    values.fill_between(steps, objective, bound, color="0.92", label="the SDP optimum is in here")
    values.plot(steps, bound, "o-", color="C3", markersize=4, label="proved bound")
    values.plot(steps, objective, "o-", color="C0", markersize=4, label="objective")
    values.ticklabel_format(axis="y", useOffset=False)
    values.set(xlabel="step", ylabel="value")

    gaps.set_yscale("log", nonpositive="mask")
    gaps.plot(steps, gap, "o-", color="C2", markersize=4, label="proved gap")
    gaps.plot([0, max(steps[-1], 1)], [tol, tol], "--", color="0.4", label="tolerance")
    gaps.set(xlabel="step", ylabel="relative gap")

    for axes in (values, gaps):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
