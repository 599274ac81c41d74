import jax
import numpy as np
import pytest

from jaxsdp import microscope

OPTICS = {"wavelength": 5e-7, "pixel_size": 2e-6}


def test_the_pupil_is_the_angular_spectrum_propagator_within_the_aperture():
    rows, columns = (np.fft.fftshift(np.fft.fftfreq(n, 2e-6)) for n in (15, 22))
    frequency = np.hypot(rows[:, None], columns[None])
    phase = 2 * np.pi * 3e-5 * (np.sqrt(5e-7**-2 - frequency**2) - 1 / 5e-7)
    pupil = microscope.pupil((15, 22), na=0.11, defocus=3e-5, **OPTICS)
    assert (type(pupil), pupil.dtype) == (np.ndarray, np.complex64)
    np.testing.assert_allclose(pupil, (frequency < 0.11 / 5e-7) * np.exp(1j * phase), atol=1e-6)


def test_leds_fire_in_raster_or_spiral_order():
    raster = microscope.led_positions((2, 3), 0.01) * 100
    np.testing.assert_allclose(raster.T, [[-1, 0, 1, -1, 0, 1], [-0.5] * 3 + [0.5] * 3])
    spiral = microscope.led_positions(3, 0.01, order="spiral", first=(0.02, 0)) * 100
    np.testing.assert_allclose(spiral.T, [[2, 3, 3, 2, 1, 1, 1, 2, 3], [0, 0, 1, 1, 1, 0, -1, -1, -1]])
    for side in (4, 15):
        steps = np.diff(microscope.led_positions(side, 0.01, order="spiral"), axis=0)
        np.testing.assert_allclose(np.abs(steps).sum(axis=1), 0.01)


@pytest.mark.parametrize("thickness", [0, 1e-3, 0.05])
def test_shifts_obey_snells_law(thickness):
    sines = np.array([0, 0.1, 0.5, 0.9])
    distances = 0.02 * np.tan(np.arcsin(sines)) + thickness * np.tan(np.arcsin(sines / 1.5))
    positions = np.outer(distances, [0.6, -0.8]) + np.array([[1e-3, 2e-3]])
    glass = {"glass_thickness": thickness, "glass_index": 1.5}
    shifts = microscope.shifts(positions, (10, 20), height=0.02, centre=(1e-3, 2e-3), **glass, **OPTICS)
    np.testing.assert_allclose(shifts, np.outer(sines, [-0.8 * 10, 0.6 * 20]) * 4, atol=1e-9)


@pytest.mark.parametrize("x64", [False, True])
def test_traced_numbers_give_the_same_values_and_finite_gradients(x64):
    def geometry(defocus, centre):
        positions = microscope.led_positions(3, 4e-3, first=centre * 2, order="spiral")
        shifts = microscope.shifts(
            positions, (8, 6), height=0.09, glass_thickness=1e-3, centre=centre, **OPTICS
        )
        pupil = microscope.pupil((8, 6), na=0.1, defocus=defocus, **OPTICS)
        return pupil.imag.astype(shifts.dtype), shifts  # jacrev wants one type for all results

    defocus, centres = np.array([0, 2e-5]), np.array([[0, 0], [1e-3, -2e-3]])
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(jax.vmap(geometry))(defocus, centres)
        slopes = jax.jit(jax.jacrev(geometry, (0, 1)))(defocus[0], centres[0])
    for batch, concrete in zip(traced, geometry(defocus[1], centres[1]), strict=True):
        np.testing.assert_allclose(batch[1], concrete, atol=1e-5)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))
    assert slopes[1][1][0, 1, 0] == pytest.approx(6 * 4 / (0.09 + 1e-3 / 1.52), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"na": 0.2}, "at most 1.25e-06"),
        ({"na": 1.4}, "immersion"),
        ({"wavelength": 532}, "532 nm is 5.32e-07"),
        ({"wavelength": 0.532}, "0.532 µm is 5.32e-07"),
        ({"pixel_size": 0}, "pixel_size must be positive"),
        ({"defocus": np.nan}, "defocus has an entry that is NaN"),
    ],
)
def test_optics_that_do_not_fit_are_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        microscope.pupil((8, 8), **{"na": 0.1, **OPTICS, **change})


def test_leds_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"4 mm is 0\.004"):
        microscope.led_positions(3, 4)
    with pytest.raises(ValueError, match="raster, spiral"):
        microscope.led_positions(3, 4e-3, order="snake")
    with pytest.raises(ValueError, match=r"shape \(L, 2\)"):
        microscope.shifts(np.zeros((2, 3)), (8, 8), height=0.09, **OPTICS)
