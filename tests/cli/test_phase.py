import json

import numpy as np
import pytest
from PIL import Image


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
