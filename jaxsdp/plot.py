"""Pictures for the command. This needs matplotlib, from the `plot` extra."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxsdp.driver.progress import Progress

# The phase's colours span all but this share of the pixels, so that a few wild ones do not flatten the rest.
_CLIPPED = 0.002
# The phase of a pixel below this share of the largest amplitude is noise, and must not set the scale.
_DARK = 0.1
# The colours span at least ± this many radians, so that a flat phase looks flat.
_LEAST_PHASE_RANGE = 0.1
# Beyond ± this many radians the phase nearly wraps, and gets a cyclic colour map.
_CYCLIC_PHASE_RANGE = 3
# A scale bar is the longest round length within this share of the image's width, and this share of it thick.
_BAR_LENGTH = 0.3
_BAR_THICKNESS = 0.008
_UNITS = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9), ("pm", 1e-12))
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
    history: Sequence[Progress],
    title: str,
    signal: Any,
    pupil: Any = None,
    flatten: bool = False,
    *,
    probe: Any = None,
    pixel_size: Any = None,
) -> Figure:
    """A recovered signal; below it, the misfit with any bound above zero, and any fitted pupil or probe.

    With `flatten`, the phase is drawn without the tilt and the curvature of the illumination. Of a
    `probe` with modes (K, h, w) the strongest is drawn. `pixel_size`, in metres for the rows and for the
    columns, adds a scale bar.
    """
    if flatten:
        signal = flattened(np.asarray(signal))
        title += "\nwith a paraboloid taken out of the phase"
    steps, objective, bound = np.array([(p.steps, p.objective, p.bound) for p in history]).T
    pixel = None if pixel_size is None else np.broadcast_to(np.asarray(pixel_size, float), 2)
    fitted = sum(each is not None for each in (pupil, probe))
    has_second_row = len(steps) > 1 or fitted > 0
    figure = Figure(
        figsize=_SIGNAL_WITH_MISFIT_SIZE if has_second_row else _SIGNAL_SIZE, layout="constrained"
    )
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(2, 1, height_ratios=[2, 1]) if has_second_row else figure.add_gridspec(1, 1)
    _draw_signal(figure.add_subfigure(grid[0]), np.asarray(signal), pixel, is_scan=probe is not None)
    if not has_second_row:
        return figure

    lower_row = figure.add_subfigure(grid[1])
    values, *others = lower_row.subplots(1, 1 + 2 * fitted, squeeze=False)[0]
    values.plot(steps, objective, "o-", color="C0", markersize=4, label="objective")
    if np.any(bound > 0):
        values.plot(steps[bound > 0], bound[bound > 0], "o-", color="C3", markersize=4, label="proved bound")
    if np.any(objective > 0):
        values.set_yscale("log")  # a misfit falls by orders of magnitude
    values.set(xlabel="step")
    values.legend(frameon=False)
    values.spines[["top", "right"]].set_visible(False)
    if pupil is not None:
        _draw_parts(others[:2], np.asarray(pupil), "pupil's ")
    if probe is not None:
        _draw_probe(others[-2:], np.asarray(probe))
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


def _draw_signal(figure: SubFigure, signal: np.ndarray, pixel: np.ndarray | None, is_scan: bool) -> None:
    """Amplitude and phase; of a volume, its middle slice."""
    signal = np.atleast_1d(np.squeeze(signal))
    signal = signal[len(signal) // 2] if signal.ndim == 3 else signal
    pair = figure.subplots(1, 2)
    is_image = signal.ndim == 2
    # An exact zero is where no light fell, but in a real image that was not scanned it is a value.
    has_gaps = is_image and signal.any() and (is_scan or np.iscomplexobj(signal))
    _draw_parts(pair, signal, blank=signal == 0 if has_gaps else False)
    if is_image and pixel is not None:
        _draw_scale(pair, signal.shape, pixel)


def _draw_probe(pair: Sequence[Axes], probe: np.ndarray) -> None:
    modes = probe.reshape(-1, *probe.shape[-2:])
    powers = np.sum(np.abs(modes).astype(float) ** 2, axis=(1, 2))
    _draw_parts(pair, modes[powers.argmax()], "probe's ")
    if len(modes) > 1:
        share = powers.max() / (powers.sum() or 1)
        pair[0].set_title(f"{pair[0].get_title()}\n{share:.0%} of the power of {len(modes)} modes")


def _draw_scale(pair: Sequence[Axes], shape: tuple[int, ...], pixel: np.ndarray) -> None:
    """Give the pixels their true proportions, and the first panel a bar of 1, 2 or 5 times a power of ten."""
    for axes in pair:
        axes.set_aspect(pixel[0] / pixel[1])
    longest = _BAR_LENGTH * shape[1] * pixel[1]
    power = 10.0 ** math.floor(math.log10(longest))
    length = power * max((digit for digit in (2, 5) if digit * power <= longest), default=1)
    unit, metres = next((each for each in _UNITS if round(length / each[1]) >= 1), _UNITS[-1])
    bar = AnchoredSizeBar(
        pair[0].transData,
        length / pixel[1],
        f"{length / metres:g} {unit}",
        "lower right",
        pad=0.3,
        borderpad=0.4,
        size_vertical=_BAR_THICKNESS * shape[0],
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    pair[0].add_artist(bar)


def _draw_parts(
    pair: Sequence[Axes], field: np.ndarray, prefix: str = "", blank: np.ndarray | bool = False
) -> None:
    """The pixels that are `blank` are not drawn, and do not set the colours."""
    amplitude = np.abs(field)
    phase = np.angle(field)
    is_blank = np.broadcast_to(blank, field.shape)
    lit_phases = np.abs(phase[amplitude >= _DARK * amplitude.max()])
    phase_range = np.quantile(lit_phases, 1 - _CLIPPED) if lit_phases.size else 0
    phase_range = max(phase_range, _LEAST_PHASE_RANGE)
    phase_colours = "twilight_shifted" if phase_range > _CYCLIC_PHASE_RANGE else "viridis"
    panels = (
        ("amplitude", amplitude, "gray", 0, np.quantile(amplitude[~is_blank], 1 - _CLIPPED) or None),
        ("phase, radians", phase, phase_colours, -phase_range, phase_range),
    )
    for axes, (name, values, colours, low, high) in zip(pair, panels, strict=True):
        axes.set_title(prefix + name)
        if field.ndim == 1:
            axes.plot(values, linewidth=0.8)
        else:
            image = axes.imshow(np.ma.masked_where(is_blank, values), cmap=colours, vmin=low, vmax=high)
            axes.figure.colorbar(image, shrink=0.85)
            axes.set_axis_off()
