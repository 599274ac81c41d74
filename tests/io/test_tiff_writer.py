import io
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from jaxsdp.io.frames import tiff_writer

RANDOM = np.random.default_rng(0)
AMPLITUDE = RANDOM.uniform(1, 2, size=(3, 5, 4))
PHASE = RANDOM.uniform(-3, 3, size=(3, 5, 4))
MODES = AMPLITUDE * np.exp(1j * PHASE)


def written(signal, pixel_size=None):
    file = io.BytesIO()
    tiff_writer.write(file, signal, pixel_size)
    return file.getvalue()


@pytest.mark.parametrize(
    ("signal", "pages", "last_label"),
    [
        (MODES[0], [AMPLITUDE[0], PHASE[0]], "phase (radians)"),
        (MODES, [part[k] for k in range(3) for part in (AMPLITUDE, PHASE)], "phase (radians) 3"),
        (MODES[0, 0], [AMPLITUDE[0, :1], PHASE[0, :1]], "phase (radians)"),
        (PHASE[0], PHASE[:1], "signal"),
        (PHASE, PHASE, "signal 3"),
    ],
)
def test_each_part_of_a_signal_is_a_labelled_page(signal, pages, last_label):
    data = written(signal)
    with Image.open(io.BytesIO(data)) as picture:
        found = np.array([np.array(page) for page in ImageSequence.Iterator(picture)])
    np.testing.assert_allclose(found, np.array(pages, np.float32), rtol=1e-6, strict=True)
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        assert np.atleast_1d(file.imagej_metadata["Labels"])[-1] == last_label
        assert "unit" not in file.imagej_metadata


@pytest.mark.parametrize("metres", [2e-11, 1.787e-7, 1e-2])
def test_the_resolution_is_the_pixels_size(metres):
    with Image.open(io.BytesIO(written(MODES[0], np.array([metres, 2 * metres])))) as picture:
        description, across, down = (picture.tag_v2[tag] for tag in (270, 282, 283))
    assert description.startswith("ImageJ=") and "unit=micron" in description
    np.testing.assert_allclose([1e-6 / float(down), 1e-6 / float(across)], [metres, 2 * metres], rtol=1e-5)


def test_a_missing_library_is_named(monkeypatch):
    tiff_writer.require()
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ValueError, match=r"jaxsdp\[tiff\]"):
        tiff_writer.require()
