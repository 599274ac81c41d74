import gzip
import sys

import h5py
import numpy as np
import pytest

from jaxsdp.io import FormatError, read_frames
from tests.io.containers import assert_same, write_hdf5, write_matlab_73

STACK = np.arange(5 * 4 * 6, dtype=np.uint16).reshape(5, 4, 6)
POSITIONS = np.arange(10.0).reshape(5, 2)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "scan").mkdir()
    return tmp_path / "scan" / "data.h5"


def test_a_dataset_is_found_by_its_path_or_its_unique_last_name(path, saved):
    arrays = {
        "a/intensities": STACK.astype(">u2"),
        "a/xy": POSITIONS,
        "b/xy": -POSITIONS,
        "b/size": 3,
        "title": "x",
    }
    links = {
        "b/intensities": h5py.SoftLink("/a/intensities"),
        "a/up": h5py.SoftLink("/"),
        "c": h5py.SoftLink("/c"),
    }
    write_hdf5(path, arrays | links)
    description = saved('[setup]\npositions = "/b/xy"\npixel_size = "b/size m"')
    for each in (path, saved(gzip.compress(path.read_bytes()), "data.h5.gz")):
        assert_same(
            read_frames(each, description), intensities=STACK, positions=-POSITIONS, pixel_size=[3.0, 3]
        )
    for name, cause in (
        ("xy", "holds .*a/xy.*b/xy"),
        ("title", "must be numbers"),
        ("c", "leads to no data"),
    ):
        with pytest.raises(FormatError, match=cause):
            read_frames(path, saved(f'[setup]\npositions = "{name}"'))


def test_stated_units_are_heeded(path):
    write_hdf5(path, {"intensities": STACK, "positions": POSITIONS, "pixel_size": 20})
    with h5py.File(path, "a") as file:
        file["pixel_size"].attrs["units"] = "nm"
    np.testing.assert_allclose(read_frames(path)["pixel_size"], 2e-8)
    with h5py.File(path, "a") as file:
        file["positions"].attrs["units"] = np.bytes_("um")
    with pytest.raises(FormatError, match="positions are in um, but must be in pixels"):
        read_frames(path)


def test_matlabs_structs_have_fields_and_its_text_is_no_variable(path, saved):
    write_matlab_73(path, {"run.frames": STACK, "run.scan": POSITIONS, "probe": np.uint16([104, 105])})
    with h5py.File(path, "a") as file:
        file["probe"].attrs["MATLAB_class"] = np.bytes_("char")
    text = '[frames]\nvariable = "run.frames"\nvalues = "intensities"\n[setup]\npositions = "run.scan"'
    assert_same(read_frames(path, saved(text)), intensities=STACK, positions=POSITIONS)


def refer(path, other, how):
    """Write a scan whose frames are those in the file `other`."""
    with h5py.File(path, "w") as file:
        file["positions"] = POSITIONS
        file["elsewhere"] = h5py.ExternalLink(other, "/")
        if how == "link":
            file["intensities"] = h5py.ExternalLink(other, "/data")
        elif how == "soft link":
            file["intensities"] = h5py.SoftLink("/elsewhere/data")
        else:
            layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
            source = (other, "data") if how == "virtual" else (".", "elsewhere/data")
            layout[:] = h5py.VirtualSource(*source, STACK.shape)
            file.create_virtual_dataset("intensities", layout)


@pytest.mark.parametrize("how", ["link", "soft link", "virtual", "virtual link"])
def test_other_files_are_read_only_in_the_data_files_folder(path, how):
    outside = path.parent.parent / "part.h5"
    for each in (outside, path.with_name("part.h5")):
        write_hdf5(each, {"data": STACK})
    path.with_name("shortcut.h5").symlink_to(outside)
    refer(path, "part.h5", how)
    assert_same(read_frames(path), intensities=STACK, positions=POSITIONS)
    for other in ("../part.h5", str(outside), "shortcut.h5", "lost.h5"):
        refer(path, other, how)
        with pytest.raises(
            FormatError, match="is missing" if "lost" in other else "outside the data file's folder"
        ):
            read_frames(path)


def test_raw_storage_is_refused(path, saved):
    with h5py.File(path, "w") as file:
        file["positions"] = POSITIONS
        raw = saved(STACK.tobytes(), "frames.raw")
        file.create_dataset("intensities", STACK.shape, STACK.dtype, external=str(raw))
    with pytest.raises(FormatError, match="stored in the raw file"):
        read_frames(path)


def test_a_small_file_may_not_expand_without_limit(path):
    with h5py.File(path, "w") as file:
        file["positions"] = POSITIONS
        file.create_dataset("intensities", (5, 2**12, 2**13), np.uint8, compression="gzip")
    with pytest.raises(FormatError, match="expands beyond the limit"):
        read_frames(path)
    assert read_frames(path, limits=False)["intensities"].shape == (5, 2**12, 2**13)


def test_what_prevents_reading_is_named(path, saved, monkeypatch):
    with h5py.File(path, "w") as file:
        file["positions"] = POSITIONS
        file.create_dataset("intensities", STACK.shape, "u2", compression=499, allow_unknown_filter=True)
    with pytest.raises(FormatError, match=r"filter 499\) needs hdf5plugin"):
        read_frames(path)
    with pytest.raises(FormatError, match="HDF5 file is damaged or cut short"):
        read_frames(saved(path.read_bytes()[:900], "cut.h5"))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FormatError, match=r"jaxsdp\[hdf5\]"):
        read_frames(path)
