"""Scanning ptychography, on frames that SciPy's interpolation made, with default options in float32."""

import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import Status, operators, problems
from tests import phase_cases
from tests.phase.test_camera_frames import recover
from tests.phase_cases import error_where_lit, probe, scanned

pytestmark = pytest.mark.usefixtures("x32")

with jax.enable_x64(False):
    SCAN, TRUTH, COUNTS = phase_cases.scan()
POSITIONS = phase_cases.positions()


def scan(beam, positions=POSITIONS):
    return operators.scanning(beam, positions, TRUTH.shape)


def counts_of(probes, positions=POSITIONS):
    return np.random.default_rng(1).poisson(scanned(TRUTH, probes, positions)).astype(np.uint16)


def residual(signal, counts):
    """Over what photon noise leaves where there is light."""
    model = scanned(np.asarray(signal.value), np.asarray(signal.probe), np.asarray(signal.positions))
    return 4 * np.mean((np.sqrt(model) - np.sqrt(counts))[counts > 20] ** 2)


def test_a_known_probe_gives_the_picture_and_nothing_of_the_stack_s_size_is_kept():
    solution, signal = recover(COUNTS, operator=SCAN)
    assert (solution.status, bool(signal.determined)) == (Status.RECOVERED, True)
    assert error_where_lit(signal, TRUTH) < 0.02
    assert float(signal.misfit / signal.noise) == pytest.approx(1, abs=0.3)
    assert float(solution.measurements.sum()) == pytest.approx(float(solution.objective))
    problem = problems.phase_retrieval(SCAN, COUNTS)
    large = [leaf for leaf in jax.tree.leaves((problem, solution)) if leaf.size >= COUNTS.size]
    assert [leaf.dtype for leaf in large] == [np.uint16]


def test_a_scan_is_recovered_under_jit_with_traced_positions():
    @jax.jit
    def run(positions, counts):
        problem = problems.phase_retrieval(scan(probe(), positions), counts)
        return problems.extract_signal(problem, jaxsdp.solve(problem))

    signal = run(POSITIONS, COUNTS)
    assert signal.determined and error_where_lit(signal, TRUTH) < 0.02


def test_a_guessed_probe_is_poor_until_it_is_fitted():
    guess = scan(probe(defocus=30))
    solution, signal = recover(COUNTS, operator=guess)
    assert (solution.status, bool(signal.determined)) == (Status.STALLED, False)
    assert "a probe that needs fitting" in signal.warning

    solution, signal = recover(COUNTS, operator=guess, fit_probe=True)
    assert (solution.status, bool(signal.determined)) == (Status.RECOVERED, True)
    assert residual(signal, COUNTS) < 1.5


def test_wrong_positions_are_corrected_while_the_probe_is_fitted():
    jitter = np.random.default_rng(2).uniform(-0.8, 0.8, POSITIONS.shape)
    signal = recover(COUNTS, operator=scan(probe(), POSITIONS + jitter), fit_probe=True)[1]
    assert signal.determined and "were corrected" in signal.notes[-1]
    assert np.std(np.asarray(signal.positions) - POSITIONS, axis=0).max() < jitter.std() / 3


def test_positions_in_another_order_predict_nothing():
    shuffled = np.random.default_rng(0).permutation(POSITIONS)
    solution, signal = recover(COUNTS, operator=scan(probe(), shuffled), fit_probe=True)
    assert (solution.status, bool(signal.determined)) == (Status.STALLED, False)


def test_a_second_mode_of_the_probe_is_found():
    modes = np.stack([probe(), probe() * np.linspace(-1.5, 1.5, 32, dtype=np.float32)])
    counts = counts_of(modes)
    signal = recover(counts, operator=SCAN, probe_modes=2)[1]
    assert signal.determined and residual(signal, counts) < 1.5
    found, wanted = (
        np.linalg.svd(np.reshape(each, (2, -1)), compute_uv=False) for each in (signal.probe, modes)
    )
    np.testing.assert_allclose(np.linalg.norm(signal.probe, axis=(1, 2)), found, rtol=1e-3)
    assert found[1] / found[0] == pytest.approx(wanted[1] / wanted[0], rel=0.1)


def test_a_scan_goes_on_from_its_checkpoint_with_its_probe(tmp_path):
    problem = problems.phase_retrieval(scan(probe(defocus=30)), COUNTS, fit_probe=True)
    early = jaxsdp.solve(problem, max_steps=8, checkpoint=tmp_path / "c.npz")
    resumed = jaxsdp.solve(problem, max_steps=0, checkpoint=tmp_path / "c.npz")
    assert float(resumed.objective) == pytest.approx(float(early.objective), rel=0.05)
    assert jaxsdp.solve(problem, checkpoint=tmp_path / "c.npz").status == Status.RECOVERED
    with pytest.raises(ValueError, match="another problem"):
        other = problems.phase_retrieval(scan(probe(defocus=30)), COUNTS[::-1], fit_probe=True)
        jaxsdp.solve(other, checkpoint=tmp_path / "c.npz")
