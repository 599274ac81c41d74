import jax
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

from jaxsdp import operators, simulate
from jaxsdp.phase.setups import frames
from jaxsdp.phase.setups.base import Planes
from tests import phase_cases
from tests.cases import gaussian


def make(kind, rng, dtype):
    """An operator, and the matrix M with intensities abs(M x)², built from NumPy's transforms."""
    if kind == "ptychography":
        pupil = (gaussian(rng, (4, 3), "complex") * (rng.random((4, 3)) < 0.8)).astype(dtype)
        shifts, units = np.array([[0, 0], [-1, 2], [2, -2], [1, 1]]), np.eye(9 * 8).reshape(-1, 9, 8)
        windows = np.stack([units[:, 2 + i : 6 + i, 3 + j : 6 + j] for i, j in shifts], axis=1)
        matrix = np.fft.ifft2(pupil * windows).reshape(9 * 8, -1).T
        return operators.ptychography(pupil, shifts, (9, 8)), matrix[:, np.abs(matrix).sum(axis=0) > 0]
    if kind == "defocus":
        transfers = gaussian(rng, (4, 5, 6), "complex").astype(dtype)
        matrix = np.fft.ifft2(transfers * np.eye(30).reshape(-1, 1, 5, 6)).reshape(30, -1).T
        return operators.defocus_stack(transfers), matrix
    shape = (7,) if kind.endswith("1") else (5, 6)
    units, axes = np.eye(np.prod(shape)).reshape(-1, 1, *shape), range(2, 2 + len(shape))
    if kind.startswith("dct"):
        masks = rng.normal(size=(4, *shape)).astype(np.finfo(dtype).dtype)
        return operators.coded_dct(masks), scipy.fft.dctn(masks * units, axes=axes, norm="ortho").reshape(
            len(units), -1
        ).T
    masks = gaussian(rng, (4, *shape), "complex").astype(dtype)
    return operators.coded_diffraction(masks), np.fft.fftn(masks * units, axes=axes).reshape(len(units), -1).T


@pytest.mark.inner
@pytest.mark.parametrize(
    ("kind", "dtype", "limit"),
    [
        ("fft 1", np.complex64, 2**25),
        ("fft 2", np.complex128, 2**25),
        ("fft 2", np.complex128, 1),
        ("dct 1", np.complex128, 1),
        ("dct 2", np.complex64, 2**25),
        ("dct 2", np.complex128, 2**25),
        ("ptychography", np.complex64, 2**25),
        ("ptychography", np.complex128, 2**25),
        ("ptychography", np.complex128, 1),
        ("defocus", np.complex128, 2**25),
    ],
)
def test_each_operator_matches_its_dense_matrix_whole_and_in_groups(kind, dtype, limit, monkeypatch):
    monkeypatch.setattr(frames.memory, "entries", lambda *_: limit)
    rng, real = np.random.default_rng(0), np.finfo(dtype).dtype
    operator, M = make(kind, rng, dtype)
    U, V = gaussian(rng, (2, M.shape[1], 2), "complex").astype(dtype)
    U, V = (U, V) if np.iscomplexobj(M) else (U.real, V.real)
    y, levels = rng.normal(size=len(M)).astype(real), rng.random(4).astype(real)

    @jax.jit
    def run(operator):
        cross = operator.measure_pair(operator.lift(U), operator.lift(V))
        return operator.measure(U), cross, operator.adjoint(y)(U), operator.coverage(levels)

    z, cross, product, coverage = found = run(operator)
    assert operator.shape == M.shape
    assert [part.dtype for part in found] == [real, real, U.dtype, real]
    wanted = [
        (z, np.sum(np.abs(M @ U) ** 2, axis=1)),
        (cross, np.sum((M @ U).conj() * (M @ V), axis=1).real),
        (product, M.conj().T @ (y[:, None] * (M @ U))),
        (np.diag(coverage), M.conj().T * np.repeat(levels, len(M) // 4) @ M),
        (np.vdot(V, product).real, y @ cross),  # the adjoint test
    ]
    for ours, theirs in wanted:
        assert np.linalg.norm(ours - theirs) <= 200 * np.finfo(real).eps * np.linalg.norm(theirs)


@pytest.mark.inner
def test_a_fractional_shift_moves_the_pupil_and_the_pupil_has_its_gradient():
    rng = np.random.default_rng(0)
    pupil, image = np.pad(gaussian(rng, (4, 3), "complex"), 1), gaussian(rng, (14, 12), "complex")
    shifts = np.array([[0.25, -0.4], [-2.3, 1], [1.5, 2.1]])
    operator = operators.ptychography(pupil, shifts, image.shape)
    # The pupil is laid on the whole spectrum by SciPy's interpolation.
    laid = np.pad(pupil, ((4, 4), (4, 3)))
    for frame, shift in zip(simulate.intensities(operator, image), shifts, strict=True):
        passed = scipy.ndimage.shift(laid, shift, order=1) * np.fft.fftshift(np.fft.fft2(image))
        window = np.roll(passed, -shift.round().astype(int), (0, 1))[4:10, 4:9]
        np.testing.assert_allclose(frame, np.abs(np.fft.ifft2(window)) ** 2, atol=1e-10)

    factor, y = operator.from_signal(image)[:, None], rng.normal(size=(3, 30))
    planes = operator.to_planes(factor)
    found = operator.add_gradient(planes, lambda _: (y, None), Planes(0 * planes, 0 * operator.pupil))[
        0
    ].probe
    wanted = jax.jit(jax.grad(lambda pupil: y.ravel() @ operator.with_probe(pupil).measure(factor)))(pupil)
    np.testing.assert_allclose(2 * found.conj(), wanted, atol=1e-10)


@pytest.mark.inner
@pytest.mark.parametrize("transfers", [None, (), (5,)], ids=["far", "near", "near, each its own"])
def test_a_scan_matches_its_formula_and_its_gradients_match_autodiff(transfers):
    rng = np.random.default_rng(0)
    image, probes = phase_cases.picture((20, 18)).astype(complex), gaussian(rng, (2, 8, 8), "complex")
    transfers = None if transfers is None else np.exp(6j * rng.random((*transfers, 8, 8)))
    places = rng.uniform(2, 8, (5, 2))
    for positions, tolerance in ((places.round(), 1e-10), (places, 1e-2)):
        operator = operators.scanning(probes, positions, image.shape, transfers=transfers)
        wanted = phase_cases.scanned(image, probes, positions, transfers)
        assert np.linalg.norm(simulate.intensities(operator, image) - wanted) < tolerance * np.linalg.norm(
            wanted
        )

    planes, y = operator.to_planes(gaussian(rng, (operator.shape[1], 2), "complex")), rng.normal(size=(5, 64))
    found = jax.jit(
        lambda: operator.add_gradient(planes, lambda _: (y, None), Planes(0 * planes, 0 * probes))[0]
    )()
    value = jax.grad(lambda pair: (y * operator.with_probe(pair[1]).intensities(pair[0])).sum())
    for ours, theirs in zip(found, jax.jit(value)((planes, probes)), strict=True):
        np.testing.assert_allclose(2 * ours.conj(), theirs, atol=1e-8)


def test_positions_far_from_zero_count_from_the_first():
    for origin in (-7, 5000):
        assert operators.scanning(np.ones((4, 4)), origin + np.array([[0, 0], [1, 2]])).signal_shape == (5, 6)


def test_the_simulators():
    masks = simulate.masks(12, (50, 40))
    assert np.mean(np.abs(masks) > 1) == pytest.approx(0.2, abs=0.01)
    assert np.mean(np.abs(masks) ** 2) == pytest.approx(1, abs=0.02)
    x = np.random.default_rng(0).random((50, 40))
    operator, clean = operators.coded_diffraction(masks), np.abs(np.fft.fft2(masks * x)) ** 2
    np.testing.assert_allclose(simulate.intensities(operator, x), clean, atol=1e-8)
    noise = simulate.intensities(operator, x, snr=20) - clean
    assert np.linalg.norm(noise) / np.linalg.norm(clean) == pytest.approx(0.1, rel=0.02)
    counts = simulate.intensities(operator, x, photons=7)
    assert counts.dtype.kind == "i"
    assert np.var(counts - 7 * clean / clean.mean()) == pytest.approx(7, rel=0.05)

    pupil, shifts = simulate.pupil(16, defocus=1), simulate.illuminations(5, 16, (50, 40))
    assert (shifts.min(axis=0).tolist(), shifts.max(axis=0).tolist()) == ([-17, -12], [17, 12])
    low = np.abs(np.fft.ifft2(pupil * np.fft.fftshift(np.fft.fft2(x))[17:33, 12:28])) ** 2
    np.testing.assert_allclose(
        simulate.intensities(operators.ptychography(pupil, shifts, (50, 40)), x)[12], low
    )
