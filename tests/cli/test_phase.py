import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

from jaxsdp import microscope, operators, plot, problems, simulate
from tests import phase_cases


def test_a_picture_is_simulated_recovered_and_drawn(command, tmp_path):
    amplitude, phase = np.random.default_rng(0).integers(256, size=(2, 15, 18), dtype=np.uint8)
    Image.fromarray(amplitude).convert("RGB").save(tmp_path / "a.png")
    Image.fromarray(phase).save(tmp_path / "p.png")
    run = command("simulate", "a.png", "--phase", "p.png", "--out", "d.npz")
    assert run.returncode == 0, run.stderr
    data, truth = dict(np.load(tmp_path / "d.npz")), amplitude / 255 * np.exp(1j * np.pi * phase / 255)
    np.testing.assert_allclose(
        data["intensities"], np.abs(np.fft.fft2(data["masks"] * truth)) ** 2, 1e-3, 1e-3
    )

    run = command("phase", "d.npz", "--json", "--out", "r.npz", "--plot", "r.png")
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
        run = command("phase", *words)
        assert (run.returncode, run.stderr.count("\n"), cause in run.stderr) == (2, 1, True)


MICROSCOPE = """
[optics]
na = 0.1
wavelength = "532 nm"
pixel_size = "1.6 um"
object_shape = 64

[leds]
grid = 7
pitch = "6 mm"
order = "spiral"
height = "80 mm"
"""


def test_noisy_frames_of_a_microscope_with_an_unknown_defocus_are_recovered(command, tmp_path):
    optics = {"wavelength": 532e-9, "pixel_size": 1.6e-6}
    pupil = microscope.pupil((24, 24), na=0.1, defocus=2e-5, **optics)
    shifts = microscope.shifts(
        microscope.led_positions(7, 6e-3, order="spiral"), (24, 24), height=0.08, **optics
    )
    amplitude, phase = gaussian_filter(
        np.random.default_rng(0).normal(size=(2, 64, 64)), (0, 1.5, 1.5), mode="wrap"
    )
    image = (1 + amplitude) * np.exp(2j * phase)
    frames = simulate.intensities(operators.ptychography(pupil, shifts, image.shape), image, photons=2000)
    np.savez(tmp_path / "frames.npz", amplitudes=np.sqrt(np.moveaxis(frames, 0, -1)))
    (tmp_path / "m.toml").write_text(MICROSCOPE)

    words = [
        "frames.npz",
        "--microscope",
        "m.toml",
        "--fit-pupil",
        "--json",
        "--out",
        "r.npz",
        "--plot",
        "r.png",
    ]
    run = command("phase", *words)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["status"] == "recovered" and "bound" not in run.stderr
    stored = np.load(tmp_path / "r.npz")
    assert problems.signal_error(stored["pupil"], pupil) < problems.signal_error(np.abs(pupil), pupil) / 2
    assert problems.signal_error(stored["signal"] / np.abs(stored["signal"]).mean(), image) < 0.15


def test_frames_that_belong_to_other_masks_end_with_exit_code_1(command, tmp_path):
    image = np.random.default_rng(0).random((48, 48))
    frames = np.abs(np.fft.fft2(simulate.masks(8, image.shape, seed=1) * image)) ** 2
    np.savez(tmp_path / "d.npz", masks=simulate.masks(8, image.shape), intensities=frames)
    run = command("phase", "d.npz", "--json")
    assert run.returncode == 1 and "do not belong to these masks" in run.stderr
    assert not json.loads(run.stdout)["determined"]


def test_a_scan_without_a_probe_is_recovered_and_written_as_a_tiff(command, tmp_path):
    image, positions = phase_cases.picture((72, 72)), phase_cases.positions()
    beam = np.outer(*[np.hanning(32) ** 0.5] * 2) * 100
    f = np.fft.fftfreq(32)
    transfer = np.exp(-30j * (f[:, None] ** 2 + f**2))
    counts = np.random.default_rng(0).poisson(phase_cases.scanned(image, beam, positions, transfer))
    arrays = {"intensities": counts.astype(np.uint16), "positions": positions, "transfers": transfer}
    np.savez(tmp_path / "scan.npz", **arrays, pixel_size=2e-7)
    run = command("phase", "scan.npz", "--json", "--out", "r.npz", "--plot", "r.png")
    assert run.returncode == 0, run.stderr
    stored = np.load(tmp_path / "r.npz")
    model = phase_cases.scanned(stored["signal"], stored["probe"], stored["positions"], transfer)
    assert np.mean((np.sqrt(model) - np.sqrt(counts)) ** 2) < 0.5  # photon noise leaves a quarter
    assert json.loads(run.stdout)["pixel_size"] == stored["pixel_size"].tolist() == [2e-7, 2e-7]

    assert command("phase", "scan.npz", "--out", "r.tif").returncode == 0
    amplitude, phase = tifffile.imread(tmp_path / "r.tif")
    np.testing.assert_allclose(amplitude * np.exp(1j * phase), stored["signal"], atol=1e-4)


def test_a_wrapped_paraboloid_is_taken_out_of_a_drawn_phase():
    y, x = np.mgrid[-1:1:60j, -1:1:80j]
    cells = np.exp(0.3j * np.sin(40 * x) * np.sin(30 * y))
    flat = plot.flattened(cells * np.exp(1j * (9 * x * x + 7 * y * y + 4 * x + 2)))
    np.testing.assert_allclose(flat, cells, atol=0.03)
