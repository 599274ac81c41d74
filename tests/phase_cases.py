"""Small problems of phase retrieval. Release 8996e36 stored checkpoints of the first two."""

import numpy as np
import scipy.ndimage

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
    return problems.phase_retrieval(
        operator, counts, background=7, valid=parts[0, :6, :6] > 0.05, fit_pupil=True
    )


def picture(shape, seed=0):
    parts = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, *shape)), (0, 2, 2))
    return ((1 + parts[0]) * np.exp(3j * parts[1])).astype(np.complex64)


def probe(side=32, defocus=40.0, photons=1e6):
    f = np.fft.fftfreq(side)
    squares = f[:, None] ** 2 + f**2
    lens = (squares < 0.25**2) * np.exp(-2j * defocus * squares)
    return np.fft.fftshift(np.fft.ifft2(lens * photons**0.5 / np.linalg.norm(lens))).astype(np.complex64)


def scanned(image, probes, positions, transfer=None):
    """The mean frames, with SciPy's quintic splines between the pixels."""
    side = probes.shape[-1]
    grid = np.indices((side, side))[:, None] + positions.T[:, :, None, None]
    windows = scipy.ndimage.map_coordinates(image, grid, order=5, mode="nearest")
    fields = np.fft.fft2(probes.reshape(-1, 1, side, side) * windows)
    return np.sum(np.abs(fields if transfer is None else np.fft.ifft2(transfer * fields)) ** 2, axis=0)


def positions(count=8, step=5, seed=0):
    raster = step * np.indices((count, count)).reshape(2, -1).T
    return raster + np.random.default_rng(seed).uniform(1, 4, raster.shape)


def scan(count=8):
    """An operator, the picture, and its counts in 16 bits."""
    image, places = picture((5 * count + 32,) * 2), positions(count)
    counts = np.random.default_rng(0).poisson(scanned(image, probe(), places)).astype(np.uint16)
    return operators.scanning(probe(), places, image.shape), image, counts


def error_where_lit(signal, truth, margin=16):
    """After the best complex scale."""
    found, truth = (np.asarray(each)[margin:-margin, margin:-margin] for each in (signal.value, truth))
    return np.linalg.norm(found * np.vdot(found, truth) / np.vdot(found, found) - truth) / np.linalg.norm(
        truth
    )
