"""Defocus stacks, partial coherence, single patterns and coarse cameras, and the verdicts on them."""

import numpy as np
import pytest
import scipy.ndimage

import jaxsdp
from jaxsdp import Status, microscope, operators, problems, simulate
from tests.cases import gaussian
from tests.phase.test_camera_frames import COUNTS, MASKS, SHAPE, TRUTH, frames_of, recover
from tests.phase.test_convex import error

pytestmark = pytest.mark.usefixtures("x32")


def smooth(rng, shape, width):
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std()


@pytest.mark.parametrize(
    "distances", [(0, 8, -8, 30, -30), (10, 20, 35, 50, 70)], ids=["focused", "holograms"]
)
def test_a_defocus_stack_gives_the_slow_phase_too(distances):
    rng, f = np.random.default_rng(0), np.fft.fftfreq(96)
    truth = 100 * np.exp((1j - 0.1) * np.maximum(smooth(rng, (96, 96), 4), 0))
    transfers = np.exp(-1j * np.pi * np.reshape(distances, (-1, 1, 1)) * (f[:, None] ** 2 + f**2))
    counts = rng.poisson(np.abs(np.fft.ifft2(transfers * np.fft.fft2(truth))) ** 2)
    signal = recover(counts, operator=operators.defocus_stack(transfers))[1]
    assert signal.determined and error(signal.value, truth) < 0.01


def test_a_pupil_is_found_from_its_focal_stack():
    f = np.fft.fftshift(np.fft.fftfreq(48))
    squares = (f[:, None] ** 2 + f**2) / 0.2**2
    aperture = squares < 1
    pupil = 3 * aperture * np.exp(1j * (squares**2 + 20 * (f[:, None] ** 2 - f**2)))
    masks = aperture * np.exp(1j * np.linspace(-6, 6, 9)[:, None, None] * squares)
    signal = recover(np.random.default_rng(0).poisson(frames_of(pupil, masks)), masks)[1]
    assert signal.determined and error(signal.value, pupil) < 0.05


def test_modes_are_suggested_and_then_found_with_their_powers():
    rng, masks = np.random.default_rng(0), simulate.masks(20, (24, 24))
    modes = np.linalg.qr(gaussian(rng, (24 * 24, 2), "complex"))[0] * np.sqrt([650, 350])
    counts = rng.poisson(sum(frames_of(mode.reshape(24, 24), masks) for mode in modes.T))
    solution, signal = recover(counts, masks)
    assert (solution.status, solution.factor.shape[1]) == (Status.STALLED, 1)
    assert "ask for 2 or more modes" in signal.warning and "background" not in signal.warning

    solution, signal = recover(counts, masks, modes=2)
    assert (solution.status, bool(signal.determined)) == (Status.RECOVERED, True)
    np.testing.assert_allclose(signal.powers, [650, 350], rtol=0.02)
    found, X = np.asarray(signal.modes).reshape(2, -1).T, modes @ modes.conj().T
    assert np.linalg.norm(found @ found.conj().T - X) < 0.05 * np.linalg.norm(X)


def test_a_poor_fit_is_not_replaced_by_a_worse_one():
    def loss(factor):
        return np.sum(
            (np.sqrt(frames_of(factor.reshape(SHAPE)) + 3 / 8) - np.sqrt(COUNTS[::-1] + 3 / 8)) ** 2
        )

    factors = []
    problem = problems.phase_retrieval(operators.coded_diffraction(MASKS), COUNTS[::-1])
    solution = jaxsdp.solve(problem, callback=lambda each: factors.append(each.factor))
    before = factors[[each.shape[1] > 1 for each in factors].index(True) - 1]
    assert solution.status == Status.STALLED and loss(solution.factor) <= 1.0001 * loss(before)


@pytest.mark.parametrize("seed", range(3))
def test_one_pattern_of_a_particle_is_right_or_not_determined(seed):
    rows, columns = np.mgrid[-24:24, -24:24]
    triangle = (rows > -9) & (columns > -9) & (columns + 1.3 * rows < 6)
    for support, must_be_found in ((triangle, True), (np.hypot(rows, columns) < 11, False)):
        truth = triangle * (np.hypot(rows, columns) < 10) if not must_be_found else triangle
        truth = truth * np.exp(0.5 * smooth(np.random.default_rng(seed), support.shape, 1.5))
        signal = recover(frames_of(truth, support[None]), support[None], nonnegative=True)[1]
        assert signal.determined or not must_be_found
        assert not signal.determined or error(signal.value, truth) < 0.01


def test_a_fit_that_predicts_well_but_leaves_many_times_the_noise_is_poor():
    rng = np.random.default_rng(0)
    for deviation, is_good in ((0.04, True), (0.12, False)):
        masks = MASKS * np.exp(1j * deviation * rng.normal(size=MASKS.shape))
        solution, signal = recover(rng.poisson(frames_of(5 * TRUTH, masks)))
        assert (float(signal.misfit / signal.noise) < 16) == is_good
        assert (solution.status == Status.RECOVERED) == bool(signal.determined) == is_good
    assert "times the noise" in signal.warning


def test_a_fit_that_has_to_drop_many_readings_is_poor():
    is_dead = np.random.default_rng(0).random(COUNTS.shape) < 0.05
    solution, signal = recover(np.where(is_dead, 0, 20 * frames_of(TRUTH)))
    assert (solution.status, bool(signal.determined)) == (Status.STALLED, False)


@pytest.mark.parametrize("half_period", [1, 2, 4])
def test_the_resolution_is_that_of_the_finest_detail(half_period):
    rng = np.random.default_rng(0)
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij")
    truth = np.fft.ifft2(gaussian(rng, SHAPE, "complex") * (np.hypot(rows, columns) <= 0.5 / half_period))
    signal = recover(rng.poisson(frames_of(truth * 10 / np.linalg.norm(truth))))[1]
    assert float(signal.resolution) == pytest.approx(half_period, rel=0.01)


@pytest.mark.parametrize("read_noise", [0.15, 0.5])
def test_the_picture_from_a_coarse_camera_is_steady_whatever_background_is_given(read_noise):
    optics = {"wavelength": 0.52e-6, "pixel_size": 1.6e-6}
    shifts = microscope.shifts(microscope.led_positions(11, 4e-3), (24, 24), height=0.08, **optics)
    operator = operators.ptychography(microscope.pupil((24, 24), na=0.1, **optics), shifts, (96, 96))
    bars = np.ones((96, 96))
    bars[20:70, 10:40] = np.where(np.arange(30) // 5 % 2, 1, 0.05)
    light = simulate.intensities(operator, bars)
    levels = 255 * (0.85 * light / light.max() + 0.012)
    frames = np.round(levels + read_noise * np.random.default_rng(0).normal(size=light.shape)) / 255
    for background in (0.008, 0.012, 0.016):
        signal = recover(frames, operator=operator, background=background)[1]
        glass = np.abs(signal.value)[:, 55:90]
        assert signal.determined and glass.std() < 0.02 * glass.mean()
        assert any("coarse camera" in note for note in signal.notes)
