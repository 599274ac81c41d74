"""Pictures for the command. This needs matplotlib, from the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsdp.driver.progress import Progress

# The phase's colours span all but this share of the pixels, so that a few wild ones do not flatten the rest.
_CLIPPED = 0.002
# The phase of a pixel below this share of the largest amplitude is noise, and must not set the scale.
_DARK = 0.1
# The colours span at least ± this many radians, so that a flat phase looks flat.
_LEAST_PHASE_RANGE = 0.1
# Beyond ± this many radians the phase nearly wraps, and gets a cyclic colour map.
_CYCLIC_PHASE_RANGE = 3
# Figure sizes in inches, with one row of panels and with two.
_CONVERGENCE_SIZE = (9, 3.6)
_CONVERGENCE_WITH_TOUR_SIZE = (9, 7.2)
_SIGNAL_SIZE = (10, 4.6)
_SIGNAL_WITH_MISFIT_SIZE = (10, 7)


def convergence(history: Sequence[Progress], tol: float, title: str, tour: Any = None) -> Figure:
    """The bound and the objective closing in on each other, and the gap; above them, any tour."""
    steps, objective, bound, gap = np.array([(p.steps, p.objective, p.bound, p.gap) for p in history]).T
    figure = Figure(
        figsize=_CONVERGENCE_SIZE if tour is None else _CONVERGENCE_WITH_TOUR_SIZE, layout="constrained"
    )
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
    # The line of the tolerance is at least one step long, so that it shows after a single report.
    last_step = max(steps[-1], 1)
    first_step = min(steps[0], last_step - 1)
    gaps.plot([first_step, last_step], [tol, tol], "--", color="0.4", label="tolerance")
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
    figure = Figure(
        figsize=_SIGNAL_WITH_MISFIT_SIZE if has_second_row else _SIGNAL_SIZE, layout="constrained"
    )
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(2, 1, height_ratios=[2, 1]) if has_second_row else figure.add_gridspec(1, 1)
    _draw_signal(figure.add_subfigure(grid[0]), np.asarray(signal))
    if not has_second_row:
        return figure

    lower_row = figure.add_subfigure(grid[1])
    values, *others = lower_row.subplots(1, 1 if pupil is None else 3, squeeze=False)[0]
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
    x, y = np.vstack([stops, stops[:1]]).T
    axes.plot(x, y, "o-", markersize=3, linewidth=1, markerfacecolor="black")
    axes.set_aspect("equal")
    axes.set_axis_off()


def _draw_signal(figure: SubFigure, signal: np.ndarray) -> None:
    """Amplitude and phase; of a volume, its middle slice."""
    signal = np.atleast_1d(np.squeeze(signal))
    signal = signal[len(signal) // 2] if signal.ndim == 3 else signal
    _draw_parts(figure.subplots(1, 2), signal)


def _draw_parts(pair: Sequence[Axes], field: np.ndarray, prefix: str = "") -> None:
    amplitude = np.abs(field)
    phase = np.angle(field)
    lit_phases = np.abs(phase[amplitude >= _DARK * amplitude.max()])
    phase_range = np.quantile(lit_phases, 1 - _CLIPPED) if lit_phases.size else 0
    phase_range = max(phase_range, _LEAST_PHASE_RANGE)
    phase_colours = "twilight_shifted" if phase_range > _CYCLIC_PHASE_RANGE else "viridis"
    panels = (
        ("amplitude", amplitude, "gray", 0, np.quantile(amplitude, 1 - _CLIPPED) or None),
        ("phase, radians", phase, phase_colours, -phase_range, phase_range),
    )
    for axes, (name, values, colours, low, high) in zip(pair, panels, strict=True):
        axes.set_title(prefix + name)
        if field.ndim == 1:
            axes.plot(values, linewidth=0.8)
        else:
            image = axes.imshow(values, cmap=colours, vmin=low, vmax=high)
            axes.figure.colorbar(image, shrink=0.85)
            axes.set_axis_off()
