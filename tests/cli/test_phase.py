import json

import numpy as np
import pytest
from PIL import Image

from jaxsdp.io import FormatError
from jaxsdp.io.phase import read_measurements, read_picture


def test_a_picture_is_simulated_recovered_and_drawn(python, tmp_path):
    amplitude, phase = np.random.default_rng(0).integers(256, size=(2, 15, 18), dtype=np.uint8)
    Image.fromarray(amplitude).convert("RGB").save(tmp_path / "a.png")
    Image.fromarray(phase).save(tmp_path / "p.png")
    run = python("-m", "jaxsdp", "simulate", "a.png", "--phase", "p.png", "--out", "d.npz", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    data, truth = dict(np.load(tmp_path / "d.npz")), amplitude / 255 * np.exp(1j * np.pi * phase / 255)
    np.testing.assert_allclose(
        data["intensities"], np.abs(np.fft.fft2(data["masks"] * truth)) ** 2, 1e-3, 1e-3
    )

    run = python(
        "-m", "jaxsdp", "phase", "d.npz", "--json", "--out", "r.npz", "--plot", "r.png", cwd=tmp_path
    )
    assert run.returncode == 0, run.stderr
    printed, stored = json.loads(run.stdout), np.load(tmp_path / "r.npz")
    assert set(stored) == {*printed, "format_version", "y", "factor", "signal", "residuals", "measurements"}
    signal = stored["signal"] * np.sign(np.vdot(stored["signal"], truth))
    assert np.linalg.norm(signal - truth) / np.linalg.norm(truth) == pytest.approx(printed["error"], abs=1e-5)
    assert (printed["status"], printed["determined"], printed["error"] < 1e-3) == ("solved", True, True)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")

    np.savez(tmp_path / "bad.npz", masks=data["masks"][:11], intensities=data["intensities"])
    for words, cause in (
        (["bad.npz"], "bad.npz: intensities have shape"),
        (["d.npz", "--out", "d.npz"], "input"),
    ):
        run = python("-m", "jaxsdp", "phase", *words, cwd=tmp_path)
        assert (run.returncode, run.stderr.count("\n"), cause in run.stderr) == (2, 1, True)


def test_the_readers_name_what_is_wrong(tmp_path):
    path = tmp_path / "d.npz"
    for arrays, cause in (
        ({"masks": [1], "b": [1]}, "has no intensities; it holds masks, b"),
        ({"pupil": [1], "intensities": [1]}, "no shifts and no shape"),
        ({"masks": ["a"], "intensities": [1]}, "masks must be numbers"),
        ({"masks": np.array([None]), "intensities": [1]}, "cannot be read"),
    ):
        np.savez(path, **arrays)
        with pytest.raises(FormatError, match=cause):
            read_measurements(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(FormatError, match="not a complete archive"):
        read_measurements(path)
    with pytest.raises(FormatError, match="not a picture"):
        read_picture(path)

    Image.fromarray(np.array([[0, 1000, 4000]], np.uint16)).save(tmp_path / "deep.png")
    assert read_picture(tmp_path / "deep.png").tolist() == [[0, 0.25, 1]]
