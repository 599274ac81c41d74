"""Pictures for the command. This needs matplotlib, from the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from jaxsdp.driver.progress import Progress


def convergence(
    history: Sequence[Progress], tol: float, title: str, signal: Any = None, tour: Any = None
) -> Figure:
    """The bound and the objective closing in on each other, and the gap; above them, a signal or a tour."""
    steps, objective, bound, gap = np.array([(p.steps, p.objective, p.bound, p.gap) for p in history]).T
    figure = Figure(figsize=(9, 3.6 if signal is None and tour is None else 7.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    if signal is None and tour is None:
        values, gaps = figure.subplots(1, 2, sharex=True)
    else:
        grid = figure.add_gridspec(2, 1, height_ratios=[4, 3])
        draw, drawn = (_draw_signal, signal) if tour is None else (_draw_tour, tour)
        draw(figure.add_subfigure(grid[0]), np.asarray(drawn))
        values, gaps = figure.add_subfigure(grid[1]).subplots(1, 2, sharex=True)

    values.fill_between(steps, objective, bound, color="0.92", label="the SDP optimum is in here")
    values.plot(steps, bound, "o-", color="C3", markersize=4, label="proved bound")
    values.plot(steps, objective, "o-", color="C0", markersize=4, label="objective")
    values.ticklabel_format(axis="y", useOffset=False)
    values.set(xlabel="step", ylabel="value")
    if signal is not None and np.any(objective > 0):
        values.set_yscale("log")  # a misfit falls by orders of magnitude
        if not np.any(bound > 0):
            values.lines[0].set_label("proved bound: 0, off the scale")

    gaps.set_yscale("log", nonpositive="mask")
    gaps.plot(steps, gap, "o-", color="C2", markersize=4, label="proved gap")
    gaps.plot(
        [min(steps[0], max(steps[-1] - 1, 0)), max(steps[-1], 1)],
        [tol, tol],
        "--",
        color="0.4",
        label="tolerance",
    )
    gaps.set(xlabel="step", ylabel="relative gap")

    for axes in (values, gaps):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_tour(figure: SubFigure, stops: np.ndarray) -> None:
    axes = figure.subplots()
    axes.plot(*np.vstack([stops, stops[:1]]).T, "o-", markersize=3, linewidth=1, markerfacecolor="black")
    axes.set_aspect("equal")
    axes.set_axis_off()


def _draw_signal(figure: SubFigure, signal: np.ndarray) -> None:
    """Amplitude and phase; of a volume, its middle slice."""
    signal = np.atleast_1d(np.squeeze(signal))
    signal = signal[len(signal) // 2] if signal.ndim == 3 else signal
    left, right = figure.subplots(1, 2)
    amplitude, phase = np.abs(signal), np.angle(signal)
    # The phase of a dark pixel is noise, and must not set the scale.
    reach = max(np.max(np.abs(phase[amplitude >= 0.1 * amplitude.max()]), initial=0), 0.1)
    panels = (
        (left, "amplitude", amplitude, "gray", 0, None),
        (right, "phase, radians", phase, "twilight_shifted" if reach > 3 else "viridis", -reach, reach),
    )
    for axes, name, values, colours, low, high in panels:
        axes.set_title(name)
        if signal.ndim == 1:
            axes.plot(values, linewidth=0.8)
        else:
            figure.colorbar(axes.imshow(values, cmap=colours, vmin=low, vmax=high), shrink=0.85)
            axes.set_axis_off()
