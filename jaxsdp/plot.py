"""Pictures for the command. This needs matplotlib, from the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsdp.driver.progress import Progress

# The phase's colours span all but this share of the pixels, so that a few wild ones do not flatten the rest.
_CLIPPED = 0.002


def convergence(history: Sequence[Progress], tol: float, title: str, tour: Any = None) -> Figure:
    """The bound and the objective closing in on each other, and the gap; above them, any tour."""
    steps, objective, bound, gap = np.array([(p.steps, p.objective, p.bound, p.gap) for p in history]).T
    figure = Figure(figsize=(9, 3.6 if tour is None else 7.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    if tour is None:
        values, gaps = figure.subplots(1, 2, sharex=True)
    else:
        grid = figure.add_gridspec(2, 1, height_ratios=[4, 3])
        _draw_tour(figure.add_subfigure(grid[0]), np.asarray(tour))
        values, gaps = figure.add_subfigure(grid[1]).subplots(1, 2, sharex=True)

    values.fill_between(steps, objective, bound, color="0.92", label="the SDP optimum is in here")
    values.plot(steps, bound, "o-", color="C3", markersize=4, label="proved bound")
    values.plot(steps, objective, "o-", color="C0", markersize=4, label="objective")
    values.ticklabel_format(axis="y", useOffset=False)
    values.set(xlabel="step", ylabel="value")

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


def recovery(
    history: Sequence[Progress], title: str, signal: Any, pupil: Any = None, flatten: bool = False
) -> Figure:
    """A recovered signal; below it, the misfit with any bound above zero, and any fitted pupil.

    With `flatten`, the phase is drawn without the tilt and the curvature of the illumination.
    """
    if flatten:
        signal = flattened(np.asarray(signal))
        title += "\nwith a paraboloid taken out of the phase"
    steps, objective, bound = np.array([(p.steps, p.objective, p.bound) for p in history]).T
    has_second_row = len(steps) > 1 or pupil is not None
    figure = Figure(figsize=(10, 7 if has_second_row else 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(2, 1, height_ratios=[2, 1]) if has_second_row else figure.add_gridspec(1, 1)
    _draw_signal(figure.add_subfigure(grid[0]), np.asarray(signal))
    if not has_second_row:
        return figure

    values, *others = figure.add_subfigure(grid[1]).subplots(1, 1 if pupil is None else 3, squeeze=False)[0]
    values.plot(steps, objective, "o-", color="C0", markersize=4, label="objective")
    if np.any(bound > 0):
        values.plot(steps[bound > 0], bound[bound > 0], "o-", color="C3", markersize=4, label="proved bound")
    if np.any(objective > 0):
        values.set_yscale("log")  # a misfit falls by orders of magnitude
    values.set(xlabel="step")
    values.legend(frameon=False)
    values.spines[["top", "right"]].set_visible(False)
    if pupil is not None:
        _draw_parts(others, np.asarray(pupil), "pupil's ")
    return figure


def flattened(image: np.ndarray) -> np.ndarray:
    """The image without the paraboloid that fits its phase best. An LED is a point source, and adds one."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in image.shape), indexing="ij")
    basis = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)

    def without_fit(field: np.ndarray, terms: np.ndarray) -> np.ndarray:
        weights = np.abs(field)
        coefficients = np.linalg.lstsq(weights[:, None] * terms, weights * np.angle(field))[0]
        return image * np.exp(-1j * (basis @ coefficients))

    # The phase may wrap, but its differences between neighbours do not. They give a first fit.
    differences = np.append(image[1:] * image[:-1].conj(), image[:, 1:] * image[:, :-1].conj())
    slopes = np.vstack([np.diff(basis, axis=axis).reshape(-1, basis.shape[-1]) for axis in (0, 1)])
    image = without_fit(differences, slopes)
    image = image * np.exp(-1j * np.angle(image.sum()))
    return without_fit(image.ravel(), basis.reshape(image.size, -1))


def _draw_tour(figure: SubFigure, stops: np.ndarray) -> None:
    axes = figure.subplots()
    axes.plot(*np.vstack([stops, stops[:1]]).T, "o-", markersize=3, linewidth=1, markerfacecolor="black")
    axes.set_aspect("equal")
    axes.set_axis_off()


def _draw_signal(figure: SubFigure, signal: np.ndarray) -> None:
    """Amplitude and phase; of a volume, its middle slice."""
    signal = np.atleast_1d(np.squeeze(signal))
    signal = signal[len(signal) // 2] if signal.ndim == 3 else signal
    _draw_parts(figure.subplots(1, 2), signal)


def _draw_parts(pair: Sequence[Axes], field: np.ndarray, prefix: str = "") -> None:
    amplitude, phase = np.abs(field), np.angle(field)
    # The phase of a dark pixel is noise, and must not set the scale.
    lit = np.abs(phase[amplitude >= 0.1 * amplitude.max()])
    reach = max(np.quantile(lit, 1 - _CLIPPED) if lit.size else 0, 0.1)
    panels = (
        ("amplitude", amplitude, "gray", 0, np.quantile(amplitude, 1 - _CLIPPED) or None),
        ("phase, radians", phase, "twilight_shifted" if reach > 3 else "viridis", -reach, reach),
    )
    for axes, (name, values, colours, low, high) in zip(pair, panels, strict=True):
        axes.set_title(prefix + name)
        if field.ndim == 1:
            axes.plot(values, linewidth=0.8)
        else:
            axes.figure.colorbar(axes.imshow(values, cmap=colours, vmin=low, vmax=high), shrink=0.85)
            axes.set_axis_off()
