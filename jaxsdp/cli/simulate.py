"""`jaxsdp simulate`."""

import argparse
from typing import Any

import numpy as np

from jaxsdp import files
from jaxsdp.io.frames.pictures import read_picture

# By default the picture's shorter side is this many frames long.
_FRAMES_ACROSS = 5


def run(arguments: argparse.Namespace) -> int:
    files.check_writable(arguments.out, arguments.file)
    signal = read_picture(arguments.file)
    if arguments.phase:
        phase = read_picture(arguments.phase)
        if phase.shape != signal.shape:
            raise ValueError(
                f"{arguments.phase} has shape {phase.shape}, but {arguments.file} has {signal.shape}"
            )
        signal = signal * np.exp(1j * np.pi * phase)
    if not (signal.any() and np.isfinite(signal).all()):
        raise ValueError(f"{arguments.file}: the signal must be finite, and not all zero")
    if arguments.setup == "ptychography" and (
        signal.ndim != 2 or min(signal.shape) < 2 or arguments.grid < 2
    ):
        raise ValueError("ptychography needs a two-dimensional picture, and a --grid of 2 or more")

    from jaxsdp import simulate
    from jaxsdp.cli import phase as command
    from jaxsdp.cli import runtime

    runtime.configure(None)
    signal = signal.astype(np.complex64)
    setup: dict[str, Any] = {}
    if arguments.setup == "diffraction":
        setup["masks"] = simulate.masks(arguments.masks, signal.shape, seed=arguments.seed)
    else:
        size = arguments.frame or max(min(signal.shape) // _FRAMES_ACROSS, 2)
        setup["shifts"] = simulate.illuminations(arguments.grid, size, signal.shape)
        setup["pupil"] = simulate.pupil(size, defocus=arguments.defocus)
        setup["shape"] = signal.shape
    operator = command.operator_of(setup)
    frames = simulate.intensities(
        operator, signal, snr=arguments.snr, photons=arguments.photons, seed=arguments.seed
    )
    if arguments.photons:
        signal *= (arguments.photons / simulate.intensities(operator, signal).mean()) ** 0.5
    files.write_arrays(arguments.out, {**setup, "intensities": frames, "signal": signal})
    print(f"{arguments.out}: {command.describe(frames.shape)}")
    return 0
