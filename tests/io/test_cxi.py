import h5py
import numpy as np
import pytest

from jaxsdp.io import FormatError, read_frames
from tests.conftest import ROOT
from tests.io.containers import write_hdf5

DETECTOR = "entry_1/instrument_1/detector_1/"
SOURCE = "entry_1/instrument_1/source_1/"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(999, size=(3, 5, 8), dtype=np.uint16)
# A far-field pixel of the object is 1e-10 · 2 / (5 · 1e-4) = 400 nm by 1e-10 · 2 / (8 · 5e-5) = 500 nm.
SCAN = {
    "cxi_version": 160,
    DETECTOR + "data": STACK,
    DETECTOR + "distance": 2.0,
    DETECTOR + "x_pixel_size": 5e-5,
    DETECTOR + "y_pixel_size": 1e-4,
    SOURCE + "wavelength": 1e-10,
    TRANSLATION: 1e-6 * np.array([[7, 3, 0], [8, 3, 0], [7, 3.6, 0]]),
}


@pytest.fixture
def cxi(tmp_path):
    """Writes SCAN with some changes, of which None removes a dataset."""

    def write(changes=None):
        datasets = SCAN | (changes or {})
        write_hdf5(tmp_path / "d.cxi", {name: value for name, value in datasets.items() if value is not None})
        return tmp_path / "d.cxi"

    return write


def test_far_field_patterns_get_their_zero_frequency_in_the_corner(cxi):
    mask = np.zeros((5, 8), np.uint32)
    mask[2, 4:] = 0x4, 0x1000, 0x1001, 0x10000
    probe = STACK[0] * 1j
    found = read_frames(
        cxi({DETECTOR + "mask": mask, DETECTOR + "data_dark": STACK[:2], SOURCE + "probe": probe})
    )
    rolled = np.roll(STACK, (-2, -4), axis=(1, 2))
    assert set(found) == {"intensities", "positions", "probe", "pixel_size", "valid", "background"}
    np.testing.assert_array_equal(found["intensities"], rolled, strict=True)
    np.testing.assert_array_equal(found["background"], (rolled[0] + rolled[1]) / 2)
    np.testing.assert_array_equal(found["probe"], probe)
    assert np.argwhere(~found["valid"]).tolist() == [[0, 0], [0, 2]]
    np.testing.assert_allclose(found["pixel_size"], [4e-7, 5e-7])
    np.testing.assert_allclose(found["positions"], [[0, 0], [0, 2], [1.5, 0]], atol=1e-9)


@pytest.mark.parametrize(
    "axes",
    [
        [[0, -1, 0], [-1, 0, 0]],
        [[0, 1, 0], [-1, 0, 0]],
        [[1, 0, 0], [0, -1, 0]],
        [[0.6, 0.8, 0], [-0.8, 0.6, 0]],
    ],
)
def test_the_far_field_agrees_with_fraunhofers_sum_in_the_laboratory(cxi, axes):
    n, pixel, camera_pixel, wavelength, distance = 8, 5e-7, 5e-5, 1e-10, 2.0
    axes = np.array(axes, float)
    steps = np.array([[0, 0], [-1, 0], [-1, -2], [-2, -1]])
    translations = pixel * steps @ axes
    # Point scatterers, fixed to the sample, in a beam that stays where it is.
    cells = np.argwhere(np.ones((n + 2, n + 2)))
    strengths = RANDOM.normal(size=len(cells)) + 1j * RANDOM.normal(size=len(cells))
    camera = (np.argwhere(np.ones((n, n))) - n // 2) @ axes * camera_pixel
    frames = []
    for translation in translations:
        points = pixel * cells @ axes + translation
        is_lit = np.all(np.abs(points @ axes.T / pixel - (n - 1) / 2) < n / 2, axis=1)
        waves = np.exp(-2j * np.pi * camera @ points.T / (wavelength * distance))
        frames.append(np.abs(waves @ (is_lit * strengths)).reshape(n, n) ** 2)
    basis = camera_pixel * axes.T
    found = read_frames(
        cxi({DETECTOR + "data": frames, DETECTOR + "basis_vectors": basis, TRANSLATION: translations})
    )

    image = strengths.reshape(n + 2, n + 2)
    for frame, (row, column) in zip(
        found["intensities"], found["positions"].round().astype(int), strict=True
    ):
        np.testing.assert_allclose(frame, np.abs(np.fft.fft2(image[row : row + n, column : column + n])) ** 2)


@pytest.mark.parametrize(
    ("focus", "magnification"),
    [(0.5, 5), ("500 mm", 5), ("50cm", 5), ("0.5", 5), ("inf", 1), (np.inf, 1), (-0.5, -3)],
)
def test_a_focus_makes_a_near_field_scan(cxi, focus, magnification):
    found = read_frames(cxi(), focus=focus)
    pixel = np.array([1e-4, 5e-5]) / magnification
    np.testing.assert_array_equal(found["intensities"], STACK, strict=True)
    np.testing.assert_allclose(found["pixel_size"], abs(pixel))
    moves = found["positions"] - found["positions"][0]
    np.testing.assert_allclose(moves * pixel, [[0, 0], [0, 1e-6], [6e-7, 0]], atol=1e-15)
    assert found["positions"].min(axis=0).tolist() == [0, 0]
    assert (found["transfers"].shape, found["transfers"].dtype) == ((5, 8), np.complex64)
    squared_frequency = (1 / (5 * pixel[0])) ** 2 + (2 / (8 * pixel[1])) ** 2
    phase = -np.pi * 1e-10 * 2 / magnification * squared_frequency
    np.testing.assert_allclose(
        np.angle(found["transfers"][[0, 1, -1], [0, 2, -2]]), [0, phase, phase], rtol=1e-5
    )


def test_an_energy_gives_the_wavelength(cxi):
    energy = {SOURCE + "wavelength": None, SOURCE + "energy": 1.986446e-15}
    np.testing.assert_allclose(read_frames(cxi(energy))["pixel_size"], [4e-7, 5e-7], rtol=1e-6)
    path = cxi(energy | {SOURCE + "energy": 12.39842})
    with pytest.raises(FormatError, match="cannot be a photon's joules"):
        read_frames(path)
    with h5py.File(path, "a") as file:
        file[SOURCE + "energy"].attrs["units"] = "keV"
    np.testing.assert_allclose(read_frames(path)["pixel_size"], [4e-7, 5e-7], rtol=1e-6)


def test_a_description_adds_to_the_file(cxi, saved):
    text = "[frames]\nsaturation = 900\nbackground = [1, 2, 3]\n[setup]\npositions = [[0, 0], [0, 7], [4, 0]]"
    found = read_frames(cxi({TRANSLATION: None}), saved(text))
    assert found["positions"].tolist() == [[0, 0], [0, 7], [4, 0]]
    assert found["background"].ravel().tolist() == [1, 2, 3]
    np.testing.assert_array_equal(found["valid"], np.roll(STACK, (-2, -4), axis=(1, 2)) < 900)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({TRANSLATION: 10 * SCAN[TRANSLATION]}, "would not overlap.*distance from the beam's focus.*--focus"),
        ({DETECTOR + "distance": None, TRANSLATION: None}, r"no \S*/distance, and no \S*/translation"),
        ({SOURCE + "wavelength": None}, r"no \S*/wavelength or energy"),
        ({DETECTOR + "distance": 0}, "distance must be positive"),
        ({TRANSLATION: SCAN[TRANSLATION][:2]}, "3 frames .* there are 2 positions"),
        ({DETECTOR + "basis_vectors": [[0, 1, 0], [1, 0, 1]]}, "at right angles"),
        (
            {TRANSLATION: None, "entry_1/sample_1": h5py.ExternalLink("lost.h5", "/")},
            "'lost.h5', which is missing",
        ),
    ],
)
def test_what_a_file_lacks_gets_one_line(cxi, changes, cause):
    with pytest.raises(FormatError, match=cause) as error:
        read_frames(cxi(changes))
    assert "\n" not in str(error.value)


def test_a_wrong_focus_is_refused(cxi, stored):
    for focus in (0, np.nan, "3,65 mm", "far"):
        with pytest.raises(ValueError, match="focus must be"):
            read_frames(cxi(), focus=focus)
    with pytest.raises(FormatError, match="only to a CXI file"):
        read_frames(stored(intensities=STACK, masks=STACK), focus=1)


def test_a_measured_near_field_scan():
    path = ROOT.parent / "shared" / "cases" / "imaging" / "near-field.cxi"
    if not path.exists():
        pytest.skip("the scan is not beside the checkout")
    with pytest.raises(FormatError, match="--focus"):
        read_frames(path)
    found = read_frames(path, focus="3.65 mm")
    with h5py.File(path) as file:
        y_and_x = file[TRANSLATION][()][:, [1, 0]]
    np.testing.assert_allclose(found["pixel_size"], 178.7e-9, rtol=1e-3)
    np.testing.assert_allclose(found["positions"], (y_and_x - y_and_x.min(axis=0)) / 178.7e-9, atol=0.05)
