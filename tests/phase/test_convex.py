import shutil

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxsdp
from jaxsdp import ConicDescent, FrankWolfe, SketchyCGAL, Status, operators, problems, simulate
from tests import phase_cases
from tests.cases import best, gaussian
from tests.conftest import ROOT


def instance(shape, count=12, seed=0, scale=1, dtype=np.complex64, **noise):
    signal = (scale * gaussian(np.random.default_rng(seed), shape, "complex")).astype(dtype)
    operator = operators.coded_diffraction(simulate.masks(count, shape, seed=seed))
    return signal, operator, simulate.intensities(operator, signal, **noise)


def error(estimate, truth):
    estimate, truth = np.asarray(estimate, complex), np.asarray(truth, complex)
    return np.linalg.norm(estimate * np.sign(np.vdot(estimate, truth)) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("n", "trials"), [(100, 20), (1000, 20)])
def test_exact_intensities_give_the_signal_at_any_scale(n, trials, x32):
    for seed in range(trials):
        signal, operator, b = instance((n,), seed=seed, scale=10.0 ** (4 * (seed % 5) - 8))
        problem = problems.phase_retrieval(operator, b)
        solution = jaxsdp.solve(problem)
        found = problems.extract_signal(problem, solution)
        assert solution.solved
        assert found.determined
        assert error(found.value, signal) <= 1e-3
        assert float(problems.signal_error(1j * found.value, signal)) == pytest.approx(
            error(found.value, signal), abs=1e-6
        )
        assert float(problems.estimate_trace(operator, b)) == pytest.approx(
            np.linalg.norm(signal.astype(complex)) ** 2, rel=0.2
        )


@pytest.mark.parametrize(
    ("noise", "solver", "tol"),
    [
        ("gaussian", jaxsdp.LowRank(rank=8), 1e-6),
        ("poisson", None, 1e-6),
        ("gaussian", FrankWolfe(), 1e-2),
    ],
    ids=str,
)
def test_a_noisy_fit_agrees_with_cvxpy_and_its_bound_can_be_checked(noise, solver, tol):
    _, operator, b = instance(
        (8,), dtype=complex, **({"snr": 20} if noise == "gaussian" else {"photons": 20})
    )
    assert b.min() < 0 or b.dtype.kind == "i"
    M = (np.fft.fft(np.eye(8)) * np.asarray(operator.masks, complex)[:, None]).reshape(-1, 8)
    b, X = b.ravel(), cp.Variable((8, 8), hermitian=True)
    z = cp.real(cp.sum(cp.multiply(M @ X, M.conj()), axis=1))
    misfit = cp.sum_squares(z - b) / (b @ b)
    if noise == "poisson":
        misfit = cp.sum(cp.kl_div(b + b.mean() / 100, z + b.mean() / 100)) / b.sum()
    weight = 0.01 / (b.sum() / np.mean(np.sum(np.abs(M) ** 2, axis=0)))
    value = -best(-misfit - weight * cp.real(cp.trace(X)), [X >> 0])

    problem = problems.phase_retrieval(operator, b.astype(float), noise=noise, trace_weight=0.01)
    for steps in (2, None):
        solution = jaxsdp.solve(problem, solver, tol=tol, max_steps=steps)
        y = np.asarray(solution.y)
        assert solution.bound <= value * (1 + 1e-5)
        assert np.linalg.eigvalsh(weight * np.eye(8) - M.conj().T * y @ M)[0] >= 0
        if noise == "gaussian":
            assert float(solution.bound) == pytest.approx(y @ b - (y @ y) * (b @ b) / 4, abs=1e-12)
    assert solution.solved
    assert float(solution.objective) == pytest.approx(value, rel=tol + 1e-5)
    assert np.linalg.norm(solution.matrix() - X.value) <= (tol**0.5 + 1e-3) * np.linalg.norm(X.value)


@pytest.mark.parametrize(("solver", "tol"), [(SketchyCGAL(rank=5), 1e-2), (None, 1e-4)], ids=str)
def test_the_least_trace_is_that_of_the_signal(solver, tol):
    signal, operator, b = instance((8,), dtype=complex)
    problem = problems.phase_retrieval(operator, b, form="trace")
    solution = jaxsdp.solve(problem, solver, tol=tol)
    value = np.linalg.norm(signal) ** 2 / float(problems.estimate_trace(operator, b))
    assert solution.solved
    assert value * (1 - 3 * tol) <= solution.bound <= value
    assert error(problems.extract_signal(problem, solution, polish=False, restarts=0).value, signal) < 5 * tol


def test_ptychography_recovers_the_observed_part_of_the_spectrum(x32):
    rng = np.random.default_rng(0)
    image = (0.5 + rng.random((24, 21))) * np.exp(1j * rng.random((24, 21)))
    pupil, shifts = simulate.pupil(9, defocus=1, astigmatism=0.5), simulate.illuminations(7, 9, image.shape)
    operator = operators.ptychography(pupil, shifts, image.shape)
    problem = problems.phase_retrieval(operator, simulate.intensities(operator, image))
    solution = jaxsdp.solve(problem)
    spectrum = np.fft.fft2(problems.extract_signal(problem, solution, restarts=0).value)
    observed = np.abs(spectrum) > 1e-3
    assert solution.solved
    assert 400 < observed.sum() == problem.n < image.size
    assert error(spectrum[observed], np.fft.fft2(image)[observed]) < 1e-2


def test_a_dense_real_matrix_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    M, signals = rng.normal(size=(120, 10)) + 1, rng.normal(size=(3, 10))
    signals -= signals.mean(axis=1, keepdims=True)  # so that the estimate of the trace is far too low

    def recover(b):
        problem = problems.phase_retrieval(M, b)
        return problems.extract_signal(problem, jaxsdp.solve(problem, jaxsdp.LowRank(rank=3)))

    found = jax.jit(jax.vmap(recover))((signals @ M.T) ** 2)
    assert found.determined.all()
    assert max(map(error, found.value, signals)) < 1e-3


def test_a_small_noisy_fit_is_proved_at_one_further_rank():
    signal, operator, b = instance((12, 12), dtype=complex, snr=25)
    problem, ranks = problems.phase_retrieval(operator, b), set()
    solution = jaxsdp.solve(problem, progress=lambda report: ranks.add(report.rank))
    assert solution.solved and solution.bound > 0 and len(ranks) == 2
    assert error(problems.extract_signal(problem, solution).value, signal) < 0.05


@pytest.mark.parametrize("name", ["masks", "microscope"])
def test_a_released_checkpoint_resumes_where_it_stopped_and_goes_on(name, tmp_path):
    problem, path = getattr(phase_cases, name)(), tmp_path / "run.npz"
    shutil.copy(ROOT / "tests" / "stored" / f"checkpoint-1-8996e36-AmplitudeFlow-{name}.npz", path)
    stored = jaxsdp.io.read_result(path).solution
    resumed = jaxsdp.solve(problem, max_steps=0, checkpoint=path)
    assert resumed.steps == stored.steps
    # A resumed factor is scaled to fit best. Without its pupil the objective would be far higher.
    assert (
        error(*(np.asarray(each.factor) / np.linalg.norm(each.factor) for each in (resumed, stored))) < 1e-6
    )
    assert resumed.objective <= 1.01 * stored.objective
    finished = jaxsdp.solve(problem, checkpoint=path)
    assert finished.status in (Status.SOLVED, Status.RECOVERED) and finished.objective < stored.objective


def test_too_few_masks_are_pointed_out(x32):
    # Twelve copies of one mask are too few as well.
    signal, operator, _ = instance((100,))
    operator = operators.coded_diffraction(np.repeat(operator.masks[:1], 12, axis=0))
    problem = problems.phase_retrieval(operator, simulate.intensities(operator, signal))
    solution = jaxsdp.solve(problem)
    assert solution.solved
    with pytest.warns(UserWarning, match="another start fits equally well"):
        assert not problems.extract_signal(problem, solution).determined

    problem = problems.phase_retrieval(*instance((100,), count=2)[1:])
    with pytest.warns(UserWarning, match="rank exceeds one"):
        problems.extract_signal(problem, jaxsdp.solve(problem, ConicDescent()), restarts=0, polish=False)


def test_noise_at_a_capped_rank_ends_soon_and_is_not_called_solved(x32):
    signal, operator, b = instance((1000,), snr=20)
    problem = problems.phase_retrieval(operator, b)
    solution = jaxsdp.solve(problem, jaxsdp.LowRank(max_rank=1))
    assert (solution.status, bool(solution.steps < 300)) == (Status.RANK_LIMIT, True)
    assert error(problems.extract_signal(problem, solution).value, signal) < 0.07


MASKS, ONES = simulate.masks(3, (4, 5)), np.ones((3, 4, 5))
SCAN = operators.scanning(ONES[0], [[0, 0], [0, 1], [1, 1]])


def build(masks=MASKS, intensities=ONES, **keywords):
    return problems.phase_retrieval(operators.coded_diffraction(masks), intensities, **keywords)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(intensities=ONES[:2]), r"shape \(2, 4, 5\).*\(3, 4, 5\)"),
        (lambda: build(intensities=ONES * np.nan), "intensities has an entry that is NaN"),
        (lambda: build(masks=MASKS * np.nan), "masks has an entry that is NaN"),
        (lambda: build(intensities=np.moveaxis(ONES, 0, -1)), "frames go first"),
        (lambda: build(intensities=ONES * np.inf), "infinite"),
        (lambda: build(valid=np.ones((5, 4), bool)), r"valid has shape \(5, 4\).*\(4, 5\)"),
        (lambda: build(valid=ONES / 2), "valid must be booleans"),
        (lambda: build(background=3), "background, of mean 3"),
        (lambda: build(start=np.ones(7)), r"start has shape \(7,\).*\(4, 5\)"),
        (lambda: build(fit_pupil=True), "only to ptychography"),
        (lambda: build(real=True, form="trace"), "form='fit'"),
        (lambda: jaxsdp.solve(build(nonnegative=True), jaxsdp.LowRank()), "default solver"),
        (lambda: build(intensities=0 * ONES), "all zero"),
        (lambda: build(intensities=-ONES), "negative"),
        (lambda: build(intensities=1j * ONES), "must be real"),
        (lambda: build(trace_weight=-1), "trace_weight"),
        (lambda: build(noise="pink"), "pink"),
        (lambda: problems.phase_retrieval(MASKS, ONES), "coded_diffraction"),
        (lambda: operators.ptychography(ONES[0], [[0, 9]], (8, 8)), r"shifts\[0\].*\(20, 25\) would hold"),
        (lambda: operators.ptychography(ONES[0], [0, 0.5], (8, 8)), r"shape \(L, 2\)"),
        (lambda: operators.coded_dct(MASKS), "real"),
        (lambda: build(modes=0), "modes"),
        (lambda: build(modes=2, nonnegative=True), "modes=1"),
        (lambda: build(probe_modes=2), "only to ptychography"),
        (lambda: operators.scanning(ONES[0], [[0, 9]], (8, 8)), r"positions\[0\]"),
        (lambda: operators.scanning(ONES[0], [[0, 0], [1e-6, 0]]), "not in metres"),
        (lambda: operators.scanning(ONES[0], [[0, 0], [900, 900]]), "cannot overlap"),
        (lambda: operators.scanning(ONES[0], [[0, 0]], transfers=ONES), "transfers must have shape"),
        (lambda: problems.phase_retrieval(SCAN, ONES, form="trace"), "only by the default solver"),
        (lambda: jaxsdp.solve(problems.phase_retrieval(SCAN, ONES), jaxsdp.LowRank()), "default solver"),
        (lambda: problems.phase_retrieval(operators.defocus_stack(MASKS), ONES, real=True), "do not apply"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
