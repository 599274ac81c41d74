import sys

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from jaxsdp import microscope
from jaxsdp.io import FormatError, read_frames
from jaxsdp.io.frames.pictures import read_picture
from tests.conftest import ROOT
from tests.io.containers import assert_same

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(60_000, size=(9, 8, 12), dtype=np.uint16)
LAST = np.moveaxis(STACK, 0, -1)
PUPIL = (RANDOM.normal(size=(8, 12)) + 1j * RANDOM.normal(size=(8, 12))).astype(np.complex64)
SHIFTS = RANDOM.normal(size=(9, 2))
OPTICS = {"wavelength": 5e-7, "pixel_size": 2e-6}
POSITIONS = microscope.led_positions(3, 4e-3)
DESCRIPTION = """
[optics]
na = 0.1
wavelength = "500 nm"
pixel_size = "2 µm"
[leds]
grid = 3
pitch = "4mm"
order = "raster"
height = 0.09
[frames]
"""


@pytest.mark.parametrize("axis", [0, -1])
def test_frames_lie_along_either_axis(stored, axis):
    stack, valid = np.moveaxis(STACK, 0, axis), np.moveaxis(STACK > 999, 0, axis)
    common = {"pupil": PUPIL, "shifts": SHIFTS}
    path = stored(intensities=stack, valid=valid, background=np.arange(9.0), shape=[24.0, 36.0], **common)
    background = np.arange(9.0).reshape(9, 1, 1)
    assert_same(
        read_frames(path),
        intensities=STACK,
        valid=STACK > 999,
        background=background,
        shape=[24, 36],
        **common,
    )
    path = stored(intensities=stack, masks=1j * stack, signal=PUPIL)
    assert_same(read_frames(path), intensities=STACK, masks=1j * STACK, signal=PUPIL)


def test_masks_alone_keep_the_first_axis_unless_matlabs_frames_are_square(stored):
    assert read_frames(stored(intensities=LAST, masks=LAST))["masks"].shape == LAST.shape
    path = stored(intensities=np.ones((8, 8, 3)), masks=np.ones((8, 8, 3)))
    assert read_frames(path)["masks"].shape == ((3, 8, 8) if path.suffix == ".mat" else (8, 8, 3))


def test_amplitudes_are_squared_without_overflow(stored):
    found = read_frames(stored(amplitudes=STACK, masks=STACK, background=3))
    assert_same(found, intensities=STACK.astype(np.float32) ** 2, masks=STACK, background=np.float32(9))
    found = read_frames(stored(amplitudes=[[2, np.nan]], masks=[[1, 1]]))
    np.testing.assert_array_equal(found["intensities"], [[4, np.nan]], strict=True)


def test_a_description_takes_values_from_variables(stored, saved):
    path = stored(images=LAST, colour=500.0, z=1e-5, x=0.5, y=-1)
    text = DESCRIPTION.replace('"500 nm"', '"colour nm"\ndefocus = "z"')
    text = text.replace('"raster"', '"spiral"\nfirst = ["x mm", "y mm"]\nglass_thickness = "1 mm"')
    found = read_frames(path, saved(text + 'variable = "images"\nvalues = "intensities"\nsaturation = 5e4'))
    positions = microscope.led_positions(3, 4e-3, order="spiral", first=(5e-4, -1e-3))
    shifts = microscope.shifts(positions, (8, 12), height=0.09, glass_thickness=1e-3, **OPTICS)
    np.testing.assert_allclose(found["shifts"], shifts)
    np.testing.assert_allclose(found["pupil"], microscope.pupil((8, 12), na=0.1, defocus=1e-5, **OPTICS))
    np.testing.assert_array_equal(found["valid"], STACK < 5e4)


def test_a_crop_has_its_own_angles_and_samples_the_measured_pupil(stored, saved, tmp_path):
    np.save(tmp_path / "dark.npy", STACK[0])
    text = (
        DESCRIPTION.replace("na = 0.1", 'pupil = "measured"') + 'crop = [0, 6, 4, 6]\nbackground = "dark.npy"'
    )
    found = read_frames(stored(intensities=LAST, measured=PUPIL), saved(text))
    shifts = microscope.shifts(POSITIONS, (4, 6), height=0.09, centre=(6e-6, -4e-6), **OPTICS)
    np.testing.assert_allclose(found.pop("shifts"), shifts)
    np.testing.assert_allclose(found.pop("frame_pixel_size"), [2e-6, 2e-6], strict=True)
    assert_same(found, intensities=STACK[:, :4, 6:], pupil=PUPIL[::2, ::2], background=STACK[0, :4, 6:])


def test_listed_leds_are_mirrored_and_then_rotated(stored, saved):
    listed = 'positions = [[1, 2], ["0.3 cm", 0]]\npositions_unit = "mm"\nmirror = "x"\nrotation = 90'
    text = DESCRIPTION.replace('grid = 3\npitch = "4mm"\norder = "raster"', listed)
    shifts = microscope.shifts([[-2e-3, -1e-3], [0, -3e-3]], (8, 12), height=0.09, **OPTICS)
    found = read_frames(stored(intensities=STACK[:2]), saved(text))
    np.testing.assert_allclose(found["shifts"], shifts, atol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_description_may_come_from_windows(stored, saved, encoding):
    path = stored(intensities=STACK)
    expected = read_frames(path, saved(DESCRIPTION))
    assert_same(read_frames(path, saved(DESCRIPTION.replace("\n", "\r\n").encode(encoding))), **expected)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("grid = 3", "grid = 4", "16 LEDs.* 9 frames.*grid = 3 would fit"),
        ("pitch", "pich", r"did you mean pitch in \[leds\]"),
        ("[leds]", "[lamps]", "unknown table 'lamps'"),
        ("height = 0.09", "", 'leds.height is missing.*height = "90 mm"'),
        ('"4mm"', "4", r"4 mm is 0\.004"),
        ('"4mm"', "4 mm", "not valid TOML.*quotes"),
        ('"4mm"', '"4,5 mm"', "a point for decimals"),
        ('"500 nm"', '"colour"', "variable 'colour'.*holds intensities"),
        ("na = 0.1", "na = 0.25", "at most 1e-06"),
        ("[frames]", "[frames]\ncrop = 10", r"the whole frame is \[0, 0, 8, 12\]"),
        ("[frames]", "[frames]\nbackground = [1, 2]", "one for each of the 9 frames"),
    ],
)
def test_a_wrong_description_gets_one_line(stored, saved, old, new, cause):
    with pytest.raises(FormatError, match=cause) as error:
        read_frames(stored(intensities=STACK), saved(DESCRIPTION.replace(old, new)))
    assert "\n" not in str(error.value)


def test_a_description_must_settle_an_ambiguous_axis(stored, saved):
    stack = STACK[:, :, :9]
    with pytest.raises(FormatError, match=r"set frames\.axis"):
        read_frames(stored(intensities=stack), saved(DESCRIPTION))
    found = read_frames(stored(intensities=stack), saved(DESCRIPTION + 'axis = "last"'))
    np.testing.assert_array_equal(found["intensities"], np.moveaxis(stack, -1, 0))


def test_tiff_stacks(tmp_path, saved, monkeypatch):
    path, description = tmp_path / "stack.tif", saved(DESCRIPTION)
    for page in STACK:
        tifffile.imwrite(tmp_path / "pages.tif", page, append=True)
    tifffile.imwrite(
        tmp_path / "imagej.tif", STACK.reshape(3, 3, 8, 12), imagej=True, metadata={"axes": "TZYX"}
    )
    tifffile.imwrite(path, STACK, byteorder=">", compression="zlib", metadata=None)
    for each in (tmp_path / "pages.tif", tmp_path / "imagej.tif", path):
        np.testing.assert_array_equal(read_frames(each, description)["intensities"], STACK, strict=True)
    with pytest.raises(FormatError, match="--microscope"):
        read_frames(path)
    with pytest.raises(FormatError, match="damaged or cut short"):
        read_frames(saved(path.read_bytes()[:900], "cut.tif"), description)
    tifffile.imwrite(path, np.zeros((9, 8, 12, 3), np.uint8))
    with pytest.raises(FormatError, match="in colour"):
        read_frames(path, description)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(FormatError, match=r"jaxsdp\[tiff\]"):
        read_frames(path, description)


def test_arrays_that_do_not_fit_are_named(stored):
    for arrays, cause in (
        ({"b": [1], "masks": [1]}, "has no intensities; it holds b, masks"),
        ({"pupil": PUPIL, "intensities": STACK}, "has no shifts"),
        ({"masks": STACK[:8], "intensities": STACK}, r"intensities have shape \(9, 8, 12\)"),
        ({"pupil": PUPIL, "shifts": SHIFTS[:7], "intensities": LAST}, "9 frames, but there are 7 shifts"),
        ({"pupil": PUPIL.T, "shifts": SHIFTS, "intensities": LAST}, r"a frame has \(8, 12\)"),
        ({"masks": STACK, "intensities": STACK, "valid": STACK}, "valid must be true or 1"),
    ):
        with pytest.raises(FormatError, match=cause):
            read_frames(stored(**arrays))


def test_unreadable_files_are_named(tmp_path, saved):
    path = tmp_path / "d.npz"
    for masks, cause in ((["a"], "masks must be numbers"), (np.array([None]), "cannot be read")):
        np.savez(path, masks=masks, intensities=[1])
        with pytest.raises(FormatError, match=cause):
            read_frames(path)
    scipy.io.savemat(tmp_path / "d.mat", {"intensities": STACK, "masks": STACK})
    for name, content, cause in (
        ("cut.npz", path.read_bytes()[:-30], "not a complete archive"),
        ("cut.mat", (tmp_path / "d.mat").read_bytes()[:-30], "damaged or cut short"),
        ("new.mat", b"MATLAB 7.3 MAT-file".ljust(126) + b"IM", "damaged or cut short"),
        ("frames.csv", b"1,2", "MATLAB or TIFF"),
    ):
        with pytest.raises(FormatError, match=cause):
            read_frames(saved(content, name))


def test_pictures_keep_their_depth(tmp_path, saved):
    with pytest.raises(FormatError, match="not a picture"):
        read_picture(saved("text"))
    Image.fromarray(np.array([[0, 1000, 4000]], np.uint16)).save(tmp_path / "deep.png")
    assert read_picture(tmp_path / "deep.png").tolist() == [[0, 0.25, 1]]
    white = np.array([[[255, 255, 255, alpha] for alpha in (0, 51, 255)]], np.uint8)
    Image.fromarray(white).save(tmp_path / "clear.png")
    np.testing.assert_allclose(read_picture(tmp_path / "clear.png"), [[0, 0.2, 1]], rtol=1e-6)


@pytest.mark.parametrize("name", ["bloodsmear_green", "blood_aberration"])
def test_real_frames_agree_with_scipy_and_are_bright_within_the_aperture(name):
    path = ROOT.parent / "shared" / "cases" / "microscope" / f"{name}.mat"
    if not path.exists():
        pytest.skip("the microscope's frames are not beside the checkout")
    found = read_frames(path, ROOT / "bench" / "microscopes" / f"{name}.toml")
    reference = scipy.io.loadmat(path)
    np.testing.assert_array_equal(found["intensities"], np.moveaxis(reference["imlow_HDR"], -1, 0) ** 2)
    sines = np.hypot(*found["shifts"].T) * reference["wlength"].item() / (128 * 1.845e-6)
    brightness = found["intensities"].mean(axis=(1, 2))
    assert brightness[sines < 0.09].min() > brightness[sines > 0.11].max()
