"""Phase retrieval from what cameras and microscopes give, with default options in float32."""

import warnings

import jax
import numpy as np
import pytest
import scipy.ndimage

import jaxsdp
from jaxsdp import Status, operators, problems, simulate
from tests.cases import gaussian
from tests.phase.test_convex import error

pytestmark = pytest.mark.usefixtures("x32")

SHAPE = (48, 56)  # too large for a proof of a noisy fit
MASKS = simulate.masks(8, SHAPE)


def picture(seed=0, shape=SHAPE):
    parts = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, *shape)), (0, 1.5, 1.5))
    return ((1 + parts[0]) * np.exp(3j * parts[1])).astype(np.complex64)


def frames_of(signal, masks=MASKS):
    return np.abs(np.fft.fft2(masks * np.asarray(signal))) ** 2


TRUTH = picture() * np.float32(100 / frames_of(picture()).mean()) ** 0.5
CLEAN = frames_of(TRUTH)
COUNTS = np.random.default_rng(1).poisson(CLEAN)
CHANCE = np.random.default_rng(2).random(CLEAN.shape)


def recover(intensities, masks=MASKS, operator=None, max_steps=None, **keywords):
    problem = problems.phase_retrieval(
        operator or operators.coded_diffraction(masks), intensities, **keywords
    )
    solution = jaxsdp.solve(problem, max_steps=max_steps)
    with warnings.catch_warnings(record=True, action="always") as caught:
        signal = problems.extract_signal(problem, solution)
    assert [str(each.message) for each in caught] == ([] if signal.determined else [signal.warning])
    return solution, signal


def gerchberg_saxton(intensities):
    """From the truth, so that it ends at the best fit of the amplitudes."""
    signal, amplitudes = TRUTH, np.sqrt(np.maximum(intensities, 0))
    for _ in range(60):
        fields = np.fft.ifft2(amplitudes * np.sign(np.fft.fft2(MASKS * signal)))
        signal = np.sum(MASKS.conj() * fields, axis=0) / np.sum(np.abs(MASKS) ** 2, axis=0)
    return signal


@pytest.mark.parametrize("noise", ["photons", "gaussian"])
def test_noisy_frames_are_recovered_in_a_few_steps_down_to_their_noise(noise):
    b = COUNTS if noise == "photons" else CLEAN + 14 * np.random.default_rng(0).normal(size=CLEAN.shape)
    solution, signal = recover(b)
    assert (solution.status, bool(solution.solved), float(solution.bound)) == (Status.RECOVERED, False, 0)
    assert solution.steps < 30
    assert (bool(signal.determined), signal.notes) == (True, ())
    assert error(signal.value, TRUTH) <= 1.002 * error(gerchberg_saxton(b), TRUTH)
    misfit = np.sum((frames_of(signal.value) - b) ** 2) / np.sum(b**2.0)
    assert float(signal.misfit) == pytest.approx(misfit, rel=1e-3)
    assert float(solution.objective) == pytest.approx(misfit, rel=1e-3)
    assert float(signal.noise) == pytest.approx(misfit, rel=0.2)


def test_least_squares_are_fitted_when_they_are_asked_for():
    misfits = [float(recover(COUNTS, noise=noise)[1].misfit) for noise in ("gaussian", None)]
    assert misfits[0] < 0.95 * misfits[1]


@pytest.mark.parametrize(
    ("spoiled", "keywords", "note"),
    [
        (np.where(CHANCE < 0.01, 1e6, COUNTS), {"valid": CHANCE >= 0.01}, None),
        (np.where(CHANCE < 0.01, np.nan, COUNTS), {}, None),
        (np.ma.masked_array(COUNTS, CHANCE < 0.01), {}, None),
        (np.fft.fftshift(COUNTS, axes=(1, 2)), {"centred": True}, None),
        (COUNTS + np.arange(56) % 5, {"background": np.arange(56) % 5}, None),
        (np.where(CHANCE < 0.001, 65535, COUNTS), {}, "outliers"),
        (np.where(CHANCE < 0.003, 1500, COUNTS), {}, "outliers"),
        (np.minimum(COUNTS, 350), {}, "saturation"),
        (COUNTS * (np.arange(8) != 5)[:, None, None], {}, "empty frame was left out (counting from 0: 5)"),
    ],
    ids=["valid", "nan", "masked", "centred", "background", "hot", "warm", "saturated", "empty"],
)
def test_faulty_readings_cost_little_and_are_named(spoiled, keywords, note):
    solution, signal = recover(spoiled, **keywords)
    assert (solution.status, bool(signal.determined)) == (Status.RECOVERED, True)
    assert error(signal.value, TRUTH) <= 1.25 * error(gerchberg_saxton(COUNTS), TRUTH)
    assert note in signal.notes[0] if note else not signal.notes


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [(COUNTS + 20, "a background"), (CLEAN + 20, "a background"), (COUNTS[::-1], "do not belong")],
    ids=["counted background", "background", "other masks"],
)
def test_a_poor_fit_is_neither_recovered_nor_determined(spoiled, cause):
    solution, signal = recover(spoiled)
    assert (solution.status, bool(signal.determined)) == (Status.STALLED, False)
    assert cause in signal.warning


def test_an_unfinished_fit_is_not_determined_and_can_be_resumed(tmp_path):
    problem = problems.phase_retrieval(operators.coded_diffraction(MASKS), COUNTS)
    early = jaxsdp.solve(problem, max_steps=2, checkpoint=tmp_path / "c.npz")
    with pytest.warns(UserWarning, match="stopped before"):
        assert not problems.extract_signal(problem, early).determined
    later = jaxsdp.solve(problem, checkpoint=tmp_path / "c.npz")
    assert (early.status, later.status) == (Status.MAX_STEPS, Status.RECOVERED)
    assert error(problems.extract_signal(problem, later).value, TRUTH) < 0.05


def test_pixels_that_no_mask_sees_come_back_as_zero():
    masks = (CHANCE < 0.5).astype(np.complex64)
    masks[:, :, 50:] = 0
    seen = masks.any(axis=0)
    solution, signal = recover(frames_of(TRUTH, masks), masks)
    assert solution.solved
    assert signal.determined
    assert not np.any(np.asarray(signal.value)[~seen])
    assert error(signal.value, TRUTH * seen) < 1e-3
    assert signal.notes == (
        f"{np.sum(~seen):,} pixels are unobserved, as no mask sees them, and come back as zero",
    )


def test_two_masks_suffice_only_for_a_real_or_nonnegative_picture():
    truth = np.maximum(picture().real - 0.8, 0)
    b = frames_of(truth, MASKS[:2])
    solution, signal = recover(b, MASKS[:2], max_steps=300)
    assert solution.status != Status.RECOVERED
    assert not signal.determined
    for keyword in ("real", "nonnegative"):
        solution, signal = recover(b, MASKS[:2], **{keyword: True})
        assert solution.solved
        assert signal.determined
        assert signal.value.dtype == np.float32
        assert error(signal.value, truth) < 1e-3
    assert signal.value.min() == 0


def test_a_start_is_used_and_a_second_column_frees_a_trapped_one():
    masks = np.sign(MASKS[:4])
    b, ranks = frames_of(TRUTH, masks), []
    assert recover(b, masks, start=7j * TRUTH)[0].steps <= 2
    start = gaussian(np.random.default_rng(2), SHAPE, "complex")
    problem = problems.phase_retrieval(operators.coded_diffraction(masks), b, start=start)
    assert jax.jit(jaxsdp.solve)(problem).status == Status.STALLED
    solution = jaxsdp.solve(problem, progress=lambda report: ranks.append(report.rank))
    assert (bool(solution.solved), max(ranks)) == (True, 2)
    assert error(problems.extract_signal(problem, solution).value, TRUTH) < 1e-3


def test_most_random_starts_are_freed_however_late_they_are_trapped():
    """Most of these stall after more than 400 steps. Rounding decides the fate of any single one."""
    masks, solved = np.sign(MASKS[:4]), 0
    A, b = operators.coded_diffraction(masks), frames_of(TRUTH, masks)
    for seed in (3, 4, 5, 7, 9, 10):
        start = gaussian(np.random.default_rng(seed), SHAPE, "complex")
        solved += bool(jaxsdp.solve(problems.phase_retrieval(A, b, start=start)).solved)
    assert solved >= 5


OPTICS = {"wavelength": 0.5e-6, "pixel_size": 1.8e-6}
FRAME, OBJECT = (20, 20), (60, 60)


def microscope(centre=(0.0, 0.0), defocus=0.0):
    leds = jaxsdp.microscope.led_positions(9, 4e-3)
    shifts = jaxsdp.microscope.shifts(leds, FRAME, height=0.09, centre=centre, **OPTICS)
    pupil = jaxsdp.microscope.pupil(FRAME, na=0.1, defocus=defocus, **OPTICS)
    return operators.ptychography(pupil, shifts, OBJECT)


def test_the_tiles_of_a_field_are_recovered_at_once_each_with_its_own_angles():
    centres = np.array([[0, 0], [1e-3, 0], [-1e-3, 2e-3]])
    tiles = [picture(seed, OBJECT) for seed in range(3)]
    frames = [
        simulate.intensities(microscope(c), tile, photons=1e4) for c, tile in zip(centres, tiles, strict=True)
    ]

    def recover_tile(centre, frames):
        problem = problems.phase_retrieval(microscope(centre), frames)
        solution = jaxsdp.solve(problem)
        return solution.status, problems.extract_signal(problem, solution)

    statuses, signals = jax.jit(jax.vmap(recover_tile))(centres, np.stack(frames))
    assert (statuses == Status.RECOVERED).all()
    assert signals.determined.all()
    for value, tile, centre in zip(np.asarray(signals.value), tiles, centres, strict=True):
        seen = np.asarray(microscope(centre).to_signal(microscope(centre).from_signal(tile)))
        assert error(value / np.linalg.norm(value), seen / np.linalg.norm(seen)) < 0.03


def test_fitting_the_pupil_finds_a_defocus():
    tile, blurred = picture(0, OBJECT), microscope(defocus=15e-6)
    frames = simulate.intensities(blurred, tile, photons=1e4)
    plain, fitted = (recover(frames, operator=microscope(), fit_pupil=fit)[1] for fit in (False, True))
    assert plain.pupil is None
    assert fitted.misfit < 2 * fitted.noise < plain.misfit / 10
    assert error(fitted.pupil, blurred.pupil) < error(microscope().pupil, blurred.pupil) / 3


@pytest.mark.parametrize(("dark", "is_good"), [([40], True), ([31, 39, 41, 49], False)])
def test_a_failed_led_is_left_out_but_many_dark_bright_field_frames_blame_the_geometry(dark, is_good):
    frames = np.array(simulate.intensities(microscope(), picture(0, OBJECT), photons=1e4))
    frames[dark] = 0
    signal = recover(frames, operator=microscope())[1]
    assert bool(signal.determined) == is_good
    assert is_good or "frame order" in signal.warning
