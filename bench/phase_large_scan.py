"""A simulated far-field scan of 10,000 frames, from its file to its picture."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage

from bench import process
from bench.phase_common import picture, run_command, status_of, stored_array
from bench.report import Report

_POSITIONS_A_SIDE = 100
_FRAME_SIDE = 128
_STEP = 12  # pixels between the raster's positions
_JITTER = 3  # pixels either way, since a regular raster leaves periodic errors
# Photons in the probe, for each frame. The brightest pixel counts about 43,000, which 16 bits hold. With a
# tenth as many, noise alone leaves nearly the wanted error.
_PHOTONS = 1e7
_APERTURE = 0.125  # the lens passes frequencies up to this many cycles a pixel
_PROBE_RADIUS = 24  # pixels, to which the beam has spread behind its focus
_GRAIN_SIZE = 1.5  # pixels
_GRAIN_CONTRAST = 0.05 + 0.2j  # the deviations of the grain's log modulus and of its phase
_CHUNK = 250  # frames that are simulated at a time
# Every pixel that is a frame's width from the edges is lit from all sides.
_MIDDLE = (slice(_FRAME_SIDE, -_FRAME_SIDE),) * 2

_GIGABYTES = 1.5
_ERROR = 0.05


def large_scan(options: argparse.Namespace, report: Report) -> None:
    """The probe is known. The file does not hold the truth, and the error is computed here."""
    report.table(
        f"{_POSITIONS_A_SIDE**2:,} frames of {_FRAME_SIDE} × {_FRAME_SIDE}: the whole command, empty cache",
        *("file GB", "seconds", "peak GB", "status", "error"),
    )
    with tempfile.TemporaryDirectory() as scratch:
        file, truth, out, plot = (
            Path(scratch, name) for name in ("scan.npz", "truth.npy", "result.npz", "picture.png")
        )
        process.call(write_scan, str(file), str(truth))
        run = run_command(file, "--out", out, "--plot", plot)
        found = stored_array(out, "signal")
        error = np.nan if found is None else _middle_error(found, np.load(truth))
        file_gigabytes = file.stat().st_size / 1e9
        is_drawn = plot.exists()
    gigabytes = run.megabytes / 1000
    report.row(
        f"{file_gigabytes:.2f}", f"{run.seconds:.1f}", f"{gigabytes:.2f}", status_of(run), f"{error:.4f}"
    )
    report.target(not run.failure and is_drawn, "the command draws the large scan, and ends with exit code 0")
    report.target(
        not run.failure and gigabytes <= _GIGABYTES, f"a peak of {gigabytes:.2f} GB, wanted {_GIGABYTES}"
    )
    report.target(error < _ERROR, f"an error of {error:.4f} over the well-lit middle, wanted below {_ERROR}")


def write_scan(file: str, truth_file: str) -> None:
    rng = np.random.default_rng(0)
    positions = _jittered_raster(rng)
    truth = _textured_picture(positions.max(axis=0) + _FRAME_SIDE, rng)
    probe = _focused_probe()
    windows = np.lib.stride_tricks.sliding_window_view(truth, probe.shape)
    counts = np.empty((len(positions), *probe.shape), np.uint16)
    for first in range(0, len(positions), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        rows, columns = positions[chunk].T
        counts[chunk] = rng.poisson(np.abs(scipy.fft.fft2(probe * windows[rows, columns])) ** 2)
    np.savez(file, intensities=counts, probe=probe, positions=positions)
    np.save(truth_file, truth)


def _jittered_raster(rng: np.random.Generator) -> np.ndarray:
    raster = _STEP * np.indices((_POSITIONS_A_SIDE, _POSITIONS_A_SIDE)).reshape(2, -1).T
    positions = raster + rng.integers(-_JITTER, _JITTER, raster.shape, endpoint=True)
    return positions - positions.min(axis=0)


def _textured_picture(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Discs under a fine grain."""
    height, width = shape
    grain = scipy.ndimage.gaussian_filter(rng.normal(size=(height, width)), _GRAIN_SIZE)
    discs = picture(max(height, width))[:height, :width]
    return (discs * np.exp(_GRAIN_CONTRAST * grain / grain.std())).astype(np.complex64)


def _focused_probe() -> np.ndarray:
    """The beam of a round lens, a little behind its focus."""
    frequencies = scipy.fft.fftfreq(_FRAME_SIDE)
    squares = frequencies[:, None] ** 2 + frequencies**2
    # A ray leaves the axis by the slope of this phase over 2π, which is the probe's radius at the rim.
    pupil = (squares <= _APERTURE**2) * np.exp(-1j * np.pi * _PROBE_RADIUS / _APERTURE * squares)
    pupil *= np.sqrt(_PHOTONS) / np.linalg.norm(pupil)
    return scipy.fft.fftshift(scipy.fft.ifft2(pupil)).astype(np.complex64)


def _middle_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """‖c · estimate − truth‖ / ‖truth‖ over the middle, at the best complex c."""
    height, width = truth.shape
    estimate = estimate[:height, :width][_MIDDLE].astype(complex)
    truth = truth[_MIDDLE].astype(complex)
    scale = np.vdot(estimate, truth) / np.vdot(estimate, estimate)
    return float(np.linalg.norm(scale * estimate - truth) / np.linalg.norm(truth))
