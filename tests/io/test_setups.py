import bz2
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image

from jaxsdp.io import FormatError, read_frames
from tests.io.containers import WRITERS, assert_same

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(60_000, size=(11, 8, 12), dtype=np.uint16)
TRANSFERS = np.exp(1j * RANDOM.normal(size=STACK.shape)).astype(np.complex64)
MODES = 2 * TRANSFERS[:3]
POSITIONS = RANDOM.uniform(0, 20, size=(11, 2))


def last(stack):
    return np.moveaxis(stack, 0, -1)


@pytest.fixture
def scan(tmp_path, saved):
    """The description of a scan at POSITIONS."""
    np.save(tmp_path / "positions.npy", POSITIONS)
    return saved('[frames]\nvalues = "intensities"\n[setup]\npositions = "positions.npy"', "scan.toml")


@pytest.mark.parametrize(
    "setup",
    [
        {"positions": POSITIONS},
        {"positions": POSITIONS, "probe": MODES[0], "valid": STACK[0] > 999},
        {"positions": POSITIONS, "probe": MODES, "transfers": TRANSFERS[0]},
        {"transfers": TRANSFERS[0]},
        {"transfers": TRANSFERS, "probe": MODES[0]},
    ],
    ids="+".join,
)
def test_scans_and_defocus_stacks_are_read_in_either_layout(stored, setup):
    assert_same(read_frames(stored(intensities=STACK, **setup)), intensities=STACK, **setup)
    turned = {name: last(array) if array.ndim == 3 else array for name, array in setup.items()}
    turned |= {"positions": POSITIONS.T} if "positions" in setup else {}
    assert_same(read_frames(stored(intensities=last(STACK), **turned)), intensities=STACK, **setup)


def test_a_defocus_stack_alone_lies_along_the_axis_that_leaves_square_frames(stored):
    stack, transfers = STACK[..., :8], TRANSFERS[..., :8]
    for turn in (np.asarray, last):
        found = read_frames(stored(intensities=turn(stack), transfers=turn(transfers)))
        assert_same(found, intensities=stack, transfers=transfers)


def test_one_hologram_is_a_stack_of_one(stored):
    found = read_frames(stored(intensities=STACK[0], transfers=TRANSFERS[0]))
    assert_same(found, intensities=STACK[:1], transfers=TRANSFERS[0])


def test_a_packed_scan_may_have_further_axes_of_length_one(tmp_path, saved):
    np.savez(tmp_path / "d.npz", data=STACK[None], probe=MODES[None, None, :1], scan=POSITIONS[None])
    path = saved(bz2.compress((tmp_path / "d.npz").read_bytes()), "d.npz.bz2")
    description = saved('[frames]\nvariable = "data"\nvalues = "intensities"\n[setup]\npositions = "scan"')
    assert_same(read_frames(path, description), intensities=STACK, probe=MODES[0], positions=POSITIONS)


@pytest.mark.parametrize(("given", "expected"), [(2e-8, [2e-8, 2e-8]), ([1e-8, 3e-8], [1e-8, 3e-8])])
def test_a_pixel_has_a_size_for_rows_and_one_for_columns(stored, given, expected):
    found = read_frames(stored(intensities=STACK, positions=POSITIONS, pixel_size=given))
    np.testing.assert_array_equal(found["pixel_size"], expected, strict=True)


def test_the_positions_of_leds_do_not_make_a_scan(stored):
    microscope = {"intensities": STACK, "pupil": MODES[0], "shifts": POSITIONS}
    assert_same(read_frames(stored(positions=POSITIONS, **microscope)), **microscope)


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        ({}, "has no masks, no pupil and shifts, no positions and no transfers; it holds intensities"),
        ({"probe": MODES}, "has a probe, but no positions"),
        ({"shifts": POSITIONS}, "has no pupil"),
        ({"masks": STACK, "probe": MODES}, "both masks and a probe"),
        ({"pupil": MODES[0], "transfers": TRANSFERS}, "both a pupil and transfers"),
        ({"positions": POSITIONS[:5], "probe": MODES}, r"11 frames of \(8, 12\), but there are 5 positions"),
        ({"positions": POSITIONS, "probe": MODES[0].T}, r"probe has shape \(12, 8\)"),
        ({"transfers": TRANSFERS[:4]}, r"transfers have shape \(4, 8, 12\)"),
        ({"positions": np.ones((11, 3))}, r"positions must be \(L, 2\)"),
        ({"positions": POSITIONS * np.nan}, "positions must be finite"),
        ({"positions": POSITIONS, "pixel_size": 0}, "pixel_size must be one positive length"),
    ],
)
def test_a_wrong_set_up_gets_one_line(stored, setup, cause):
    with pytest.raises(FormatError, match=cause) as error:
        read_frames(stored(intensities=STACK, **setup))
    assert "\n" not in str(error.value)


def test_a_description_names_the_set_up_of_bare_frames(tmp_path, saved):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, STACK)
    np.save(tmp_path / "t.npy", TRANSFERS)
    found = read_frames(path, saved('[setup]\ntransfers = "t.npy"\npixel_size = ["0.5 m", 2]'))
    assert_same(found, intensities=STACK, transfers=TRANSFERS, pixel_size=[0.5, 2])
    assert_same(read_frames(path, saved('[setup]\nmasks = "t.npy"')), intensities=STACK, masks=TRANSFERS)
    for text, cause in (
        ('masks = "t.npy"\nprobe = "t.npy"', "give setup.masks or setup.probe, not both"),
        ('masks = "t.npy"\n[optics]\nna = 0.1', r"give \[setup\], or a microscope's"),
        ('masks = "t.npy"\npixel_size = -1', "setup.pixel_size must be one positive length"),
        ("position = 1", r"did you mean positions in \[setup\]"),
    ):
        with pytest.raises(FormatError, match=cause):
            read_frames(path, saved(f"[setup]\n{text}"))


@pytest.mark.parametrize(
    "table",
    [
        *["1.5 2\n3 4\n", "row,column\r\n1.5,2\r\n3,4\r\n", "x;y\n2;1,5\n4;3\n", "# x_px y_px\n2 1.5\n4 3"],
        *[f"{names}\n2,1.5\n4,3" for names in ("posX,posY", "xpos,ypos", "dx,dy", "px,py", "cols,rows")],
        *[f"x,y\n{below}\n2,1.5\n4,3" for below in ("px,px", "# steps of 2 um", "# pixels, not mm")],
        *[f"{above}\n1.5,2\n3,4" for above in ("# 1 x 2 grid: row, column", "# 2 columns, 1 rows", "py,px")],
        "Scan in x and y\ny (px),x (px)\n1.5,2\n3,4",
        "# Columns: y x\n1.5 2\n3 4",
        ",x,y\n0,2,1.5\n1,4,3",
        "# frame y x z\n0 1.5 2 9\n1 3 4 9",
    ],
)
def test_positions_may_be_a_table_whose_header_tells_their_order(stored, saved, table):
    saved(table, "scan.csv")
    found = read_frames(stored(intensities=STACK[:2]), saved('[setup]\npositions = "scan.csv"'))
    assert found["positions"].tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("x (µm),y (µm)\n2,1\n4,3", "in µm, but must be in pixels"),
        ("x_mm y_mm\n2 1\n4 3", "in mm, but must be in pixels"),
        ("row,column\nnm,nm\n2,1\n4,3", "in nm, but must be in pixels"),
        ("x,y\nn/a\n2,1,5\n4,3,5", "line 3: expected 'column row'"),
        ("x,y,dx,dy\n2,1,0,0\n4,3,0,0", "line 2: expected 'column row'"),
        ("frame,x,y\n0,2,1\n1,,3", "line 3: expected 'other column row'"),
    ],
)
def test_a_table_of_positions_is_not_guessed_at(stored, saved, table, cause):
    saved(table.encode(), "scan.csv")
    with pytest.raises(FormatError, match=cause):
        read_frames(stored(intensities=STACK[:2]), saved('[setup]\npositions = "scan.csv"'))


@pytest.mark.parametrize("ending", ["png", "TIF"])
def test_a_folder_is_read_in_the_order_of_its_numbers(tmp_path, scan, saved, ending):
    for index, frame in enumerate(STACK):
        Image.fromarray(frame).save(tmp_path / f"img{index + 1}.{ending}")
    saved("macOS's metadata", f"._img1.{ending}")
    (tmp_path / "old.png").mkdir()
    assert_same(read_frames(tmp_path, scan), intensities=STACK, positions=POSITIONS)
    with pytest.raises(FormatError, match=r"holds only frames.*--microscope"):
        read_frames(tmp_path)


def test_an_image_that_does_not_belong_in_a_folder_is_named(tmp_path, scan, saved):
    with pytest.raises(FormatError, match="holds no TIFF or PNG images"):
        read_frames(tmp_path, scan)
    Image.fromarray(STACK[0]).save(tmp_path / "a.png")
    colour = np.zeros((8, 12, 3), np.uint8)
    for name, image, cause in (
        ("b.png", STACK[0, :4], "a.png is 8 × 12 of uint16 and b.png is 4 × 12 of uint16"),
        ("b.png", colour[..., 0], "b.png is 8 × 12 of uint8"),
        ("b.png", colour, "b.png: this image is in colour"),
        ("b.tif", colour, "b.tif: this image is in colour"),
        ("b.tif", STACK, "b.tif: it has 11 pages"),
    ):
        if name.endswith("tif"):
            tifffile.imwrite(tmp_path / name, image)
        else:
            Image.fromarray(image).save(tmp_path / name)
        with pytest.raises(FormatError, match=cause):
            read_frames(tmp_path, scan)
        (tmp_path / name).unlink()
    saved((tmp_path / "a.png").read_bytes()[:99], "b.png")
    with pytest.raises(FormatError, match=r"b\.png: this PNG file is damaged"):
        read_frames(tmp_path, scan)


def test_npy_files_may_have_any_order_of_bytes_and_axes(tmp_path, scan, saved):
    path = tmp_path / "d.npy"
    for stack in (STACK.astype(">u2"), np.asfortranarray(STACK), np.asfortranarray(last(STACK))):
        np.save(path, stack)
        assert_same(read_frames(path, scan), intensities=STACK, positions=POSITIONS)
    with pytest.raises(FormatError, match="cut short"):
        read_frames(saved(path.read_bytes()[:-1], "cut.npy"), scan)


@pytest.mark.parametrize("kind", ["npz", "npy", "h5", "v73.mat", "tif"])
def test_a_stack_is_read_once_into_aligned_memory(tmp_path, saved, kind):
    stack = np.resize(STACK, (1000, 128, 96))
    path = tmp_path / f"d.{kind}"
    if kind in WRITERS:
        WRITERS[kind](path, {"intensities": last(stack) if kind == "v73.mat" else stack})
    else:
        (np.save if kind == "npy" else tifffile.imwrite)(path, stack)
    np.save(tmp_path / "p.npy", np.zeros((1000, 2)))
    description = saved('[frames]\nvalues = "intensities"\n[setup]\npositions = "p.npy"')
    tracemalloc.start()
    try:
        found = read_frames(path, description)["intensities"]
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.array_equal(found, stack)
    assert (found.dtype, found.ctypes.data % 64) == (np.uint16, 0)
    assert peak < 1.4 * stack.nbytes
