"""Small problems of phase retrieval, of which release 8996e36 stored checkpoints."""

import numpy as np

from jaxsdp import operators, problems, simulate


def masks():
    signal = np.random.default_rng(0).normal(size=(6, 10)).view(complex)
    operator = operators.coded_diffraction(simulate.masks(8, signal.shape))
    return problems.phase_retrieval(operator, simulate.intensities(operator, signal, snr=40))


def microscope():
    parts = np.random.default_rng(0).random((2, 12, 12))
    shifts = 0.9 * simulate.illuminations(5, 6, (12, 12))
    blurred = operators.ptychography(simulate.pupil(6, defocus=0.5), shifts, (12, 12))
    counts = simulate.intensities(blurred, (1 + parts[0]) * np.exp(1j * parts[1]), photons=1e4) + 7
    operator = operators.ptychography(simulate.pupil(6), shifts, (12, 12))
    return problems.phase_retrieval(operator, counts, background=7, valid=parts[0, :6, :6] > 0.05, fit_pupil=True)
