import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpylayers.jax import CvxpyLayer
from jax.experimental.sparse import BCOO

import jaxsdp
from jaxsdp import operators, problems, simulate
from tests import gradient_cases, reference
from tests.cases import gaussian, hermitian, measure, powers

N, M = 6, 7


def layer_data(rng, field="real"):
    """C, A and b, with a definite point on each side."""
    A, root = hermitian(rng, (M, N, N), field), gaussian(rng, (N, N), field)
    return hermitian(rng, (N, N), field) + 7 * np.eye(N), A, measure(A, root @ root.conj().T / N)


def outputs(solution):
    parts = jax.tree.leaves((solution.objective, solution.matrix(), solution.y, solution.measurements))
    return jnp.concatenate([half(part).ravel() for half in (jnp.real, jnp.imag) for part in parts])


def equality(rng):
    return jaxsdp.sdp, layer_data(rng, "complex")


def interval_and_trace(rng):
    C, A, b = layer_data(rng)

    def build(C, A, b, trace):
        return jaxsdp.sdp(C, A, jaxsdp.Interval(b - 0.5, b + 0.5), max_trace=trace, maximize=True)

    return build, (C, A, b, np.array(9.0))


def own_operator(rng):
    def build(C, vectors, b):
        return jaxsdp.sdp(C, operators.from_function(powers, N, vectors), jaxsdp.LeastSquares(b), trace=2.0)

    return build, (layer_data(rng)[0], rng.normal(size=(M, N)), rng.uniform(1, 3, M))


def graph(rng):
    return problems.maxcut, (reference.symmetric(rng.normal(size=(12, 12))),)


@pytest.mark.parametrize("make", [equality, interval_and_trace, own_operator, graph])
def test_derivatives_at_the_default_tolerance_match_central_differences(make):
    rng = np.random.default_rng(0)
    build, data = make(rng)
    way = tuple(gaussian(rng, part.shape, "complex" if np.iscomplexobj(part) else "real") for part in data)

    @jax.jit
    def run(data, tol, weights):
        def function(*data):
            return outputs(jaxsdp.solve(build(*data), tol=tol))

        value, linear = jax.linearize(function, *data)
        pulled = jax.linear_transpose(linear, *data)(jnp.cos(weights * jnp.arange(value.size, dtype=float)))
        return value, linear(*way), sum(jnp.sum(a * b).real for a, b in zip(pulled, way, strict=True))

    def at(t):
        return run(tuple(a + t * b for a, b in zip(data, way, strict=True)), 1e-13, 0.0)[0]

    expected = (8 * (at(1e-3) - at(-1e-3)) - at(2e-3) + at(-2e-3)) / 12e-3
    _, forward, backward = run(data, 1e-4, 1.0)
    assert np.linalg.norm(forward - expected) <= 1e-4 * np.linalg.norm(expected)
    # The two modes solve their own systems, each to a residual of 1e-6.
    np.testing.assert_allclose(backward, np.cos(np.arange(forward.size)) @ forward, rtol=1e-5)


def test_a_batch_of_gradients_agrees_with_cvxpylayers_and_can_mask_a_failure():
    rng = np.random.default_rng(1)
    C, A, b = map(np.stack, zip(*(layer_data(rng) for _ in range(4)), strict=True))
    weights = hermitian(rng, (N, N), "real")
    C[3, 0, 0] = np.nan

    def loss(C, A, b, mask):
        solution = jaxsdp.solve(jaxsdp.sdp(C, A, b))
        return jnp.where(
            solution.solved | ~mask, jnp.sum(weights * solution.matrix()) + solution.objective, 0
        )

    gradient = jax.grad(loss, (0, 1, 2))
    batched = jax.jit(jax.vmap(gradient, (0, 0, 0, None)))
    found = batched(C, A, b, True)
    assert not any(part[3].any() for part in found)
    assert all(np.isnan(part[3]).all() and np.isfinite(part[:3]).all() for part in batched(C, A, b, False))

    X, cost, rows, ends = (
        cp.Variable((N, N), PSD=True),
        cp.Parameter((N, N)),
        cp.Parameter((M, N * N)),
        cp.Parameter(M),
    )
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, X))), [rows @ cp.vec(X, order="C") == ends])
    layer = CvxpyLayer(model, [cost, rows, ends], [X], solver="DIFFCP")

    def theirs(C, A, b):
        options = {"eps": 1e-11, "max_iters": 200_000, "mode": "dense"}
        return jnp.sum((weights + C) * layer(C, A.reshape(M, -1), b, solver_args=options)[0])

    for index in range(2):
        other = jax.grad(theirs, (0, 1, 2))(C[index], A[index], b[index])
        for ours, part in zip(found, other, strict=True):
            assert np.linalg.norm(ours[index] - part) <= 1e-4 * np.linalg.norm(part)


def test_a_row_in_other_units_changes_no_gradient():
    dtype, error = np.float32, 1e-2
    C = hermitian(np.random.default_rng(0), (16, 4, 4), "real")

    def entry(C, d):
        problem = jaxsdp.sdp(C * jnp.outer(d, d), jnp.diag(d * d)[None], jnp.ones(1, dtype))
        return jaxsdp.solve(problem).matrix()[0, 1]

    expected = jax.vmap(jax.grad(lambda C: jnp.prod(jnp.linalg.eigh(C)[1][:2, 0])))(C)
    gradients = jax.jit(jax.vmap(jax.grad(entry), (0, None)))
    for last in (30, 1 / 30, 1e4, 1e-4):
        found = gradients(C.astype(dtype), np.array([1, 1, 1, last], dtype))
        errors = np.linalg.norm(np.asarray(found) - np.asarray(expected), axis=(1, 2)) / np.linalg.norm(
            expected, axis=(1, 2)
        )
        assert np.isfinite(errors).sum() >= 14 and np.nanmax(errors) <= error


def test_a_gradient_is_nan_only_if_it_depends_on_what_is_not_unique(x32):
    """The two parts of the graph can turn against each other."""
    rng = np.random.default_rng(0)
    part, weights = (reference.symmetric(rng.normal(size=(6, 6))) for _ in range(2))

    def loss(graph, weights):
        return jnp.vdot(weights, jaxsdp.solve(problems.maxcut(graph)).matrix())

    gradient = jax.jit(jax.grad(loss))
    both = np.kron(np.eye(2), part)
    within = gradient(both, np.kron(np.diag([1, 0]), weights))
    expected = gradient_cases.right_gradients(
        gradient_cases.FAMILIES["signed graphs, 50"], weights[None], part[None]
    )
    np.testing.assert_allclose(within[:6, :6], expected[0], atol=1e-3 * np.abs(expected).max())
    assert np.isnan(gradient(both, np.kron(1 - np.eye(2), weights))).any()
    assert np.isnan(gradient(0 * both, both)).any()

    # A bipartite graph has X of rank one, which does not move, whatever its isolated vertices do.
    even_cycle = np.pad(reference.cycle(6) * np.abs(part), (0, 6))
    assert np.abs(gradient(even_cycle, np.pad(weights, (0, 6)))).max() < 1e-3

    # A vertex with faint edges points against their sum, and hardly moves the others.
    faint = np.pad(part, (0, 6))
    faint[6, :6] = faint[:6, 6] = 1e-6 * rng.normal(size=6)
    by_entry = np.zeros((12, 12))
    by_entry[6, 0] = 1
    X = np.asarray(jaxsdp.solve(problems.maxcut(part), tol=1e-5).matrix(), float)
    pull = X @ faint[6, :6]
    size = (pull @ faint[6, :6]) ** 0.5
    expected = (pull[0] * pull / size**2 - X[0]) / size
    found = np.asarray(gradient(faint, by_entry))
    np.testing.assert_allclose(found[6, :6] + found[:6, 6], expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["kernel graphs, 100", "rotations", "eigenprojectors, 10"])
def test_float32_gradients_with_default_options_are_right(name):
    family = gradient_cases.FAMILIES[name]
    arrays = gradient_cases.instances(family, 4 if "graphs" in name else 50)
    found, solved = gradient_cases.gradients(family, np.float32, *arrays)
    errors = gradient_cases.errors(found, gradient_cases.right_gradients(family, *arrays))
    assert solved.mean() >= 0.9 and np.isfinite(errors[solved]).all()
    assert np.nanmedian(errors) < 1e-3 and np.nanmax(errors) < 0.02


def test_the_factor_of_a_large_sparse_graph_has_a_gradient(x32):
    """An odd cycle with weights w has angles π − θᵢ between neighbours, where wᵢ sin θᵢ is constant."""
    count, length = 411, 5
    edges = scipy.sparse.block_diag([scipy.sparse.csr_array(np.triu(reference.cycle(length)))] * count, "csr")
    rows, columns = edges.tocoo().coords
    rng = np.random.default_rng(0)
    weights, by_edge = rng.uniform(1, 1.2, (count, length)), rng.normal(size=(count, length))

    def loss(weights):
        factor = jaxsdp.solve(problems.maxcut(edges + edges.T, weights=weights.ravel())).factor
        return (factor[rows] * factor[columns]).sum(axis=1) @ by_edge.ravel()

    def exact(weights):
        tension = np.full((count, 1), 0.6)
        for _ in range(20):  # Newton's method on Σ θᵢ = π
            angles = np.arcsin(tension / weights)
            slope = np.sum(1 / (weights * np.cos(angles)), axis=1, keepdims=True)
            tension -= (angles.sum(axis=1, keepdims=True) - np.pi) / slope
        return -np.sum(by_edge * np.cos(angles), axis=1)

    expected = np.stack([(exact(weights + h) - exact(weights - h)) / 2e-6 for h in 1e-6 * np.eye(length)], 1)
    found = np.asarray(jax.jit(jax.grad(loss))(weights))
    assert np.linalg.norm(found - expected) <= 2e-3 * np.linalg.norm(expected)


def test_the_value_of_a_large_sparse_problem_has_a_derivative_in_each_entry():
    rng = np.random.default_rng(0)
    upper = scipy.sparse.triu(scipy.sparse.csr_array(reference.random(400, rng)), format="csr").tocoo()
    n, places = upper.shape[0], jnp.stack(upper.coords, axis=1)
    diagonals = jnp.arange(n)[:, None].repeat(3, axis=1)
    weights, way, scales = rng.uniform(1, 2, upper.nnz), rng.normal(size=upper.nnz), rng.uniform(1, 2, n)

    def plain(weights):
        half = scipy.sparse.csr_array((weights, upper.coords), upper.shape)
        return float(jaxsdp.solve(problems.maxcut(half + half.T), tol=1e-9).objective)

    def cut(weights):
        return jaxsdp.solve(problems.maxcut(upper + upper.T, weights=weights), tol=1e-7).objective

    value, gradient = jax.jit(jax.value_and_grad(cut))(weights)
    assert value == pytest.approx(plain(weights), rel=1e-7)
    assert gradient @ way == pytest.approx(
        (plain(weights + 1e-3 * way) - plain(weights - 1e-3 * way)) / 2e-3, rel=1e-4
    )

    def stated(weights, scales):
        C = BCOO((-weights / 2, places), shape=(n, n))
        A = BCOO((scales, diagonals), shape=(n, n, n))
        problem = jaxsdp.sdp(C, A, scales, maximize=True, offset=weights.sum() / 2, trace=float(n))
        return jaxsdp.solve(problem, jaxsdp.LowRank(), tol=1e-6).objective

    by_weights, by_scales = jax.jit(jax.grad(stated, (0, 1)))(weights, scales)
    np.testing.assert_allclose(by_weights, gradient, atol=1e-3)
    np.testing.assert_allclose(by_scales, 0, atol=1e-4)  # A and b cancel


def test_the_value_has_a_second_derivative_and_a_zero_cost_is_solved(x32):
    """Minimising s · (1 + 2 t X₀₁ + 3 X₁₁ + 4 X₂₂) with X₀₀ = 1 gives s · (1 − t² / 3)."""

    def value(t, s, steps):
        C = s * jnp.array([[1.0, t, 0], [t, 3, 0], [0, 0, 4]])
        solution = jaxsdp.solve(jaxsdp.sdp(C, np.diag([1.0, 0, 0])[None], np.ones(1)), max_steps=steps)
        return solution.objective, solution

    hessian = jax.jit(jax.hessian(value, has_aux=True))
    for t in (0.5, 3**0.5):  # the second has the value zero
        second, solution = hessian(t, 1.0, 100)
        assert solution.solved and second == pytest.approx(-2 / 3, rel=1e-3)
    assert np.isnan(hessian(0.5, 1.0, 1)[0])
    _, solution = hessian(0.5, 0.0, 100)
    assert solution.solved and solution.bound == 0


def test_a_loose_solve_that_hides_x_gives_no_wrong_gradient(x32):
    """The value is so large that a gap of tol says little about X."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    rows, columns = np.indices((4, 4)).reshape(2, -1)
    entries = operators.entries(4, rows, columns)

    @jax.jit
    @jax.jacrev
    def jacobian(M):  # X is the projection of M on the cone
        solution = jaxsdp.solve(jaxsdp.sdp(None, entries, jaxsdp.LeastSquares(M.ravel())))
        return jnp.trace(solution.matrix())

    for lowest in (-1, -3e3, -1e4, -1e5):
        found = np.asarray(jacobian((Q * [1, 0.5, 0.2, lowest]) @ Q.T))
        is_right = np.allclose(found, Q[:, :3] @ Q[:, :3].T, atol=0.02)
        assert is_right or (lowest < -1 and np.isnan(found).all())


def test_a_field_with_no_derivative_raises_unless_it_is_only_returned():
    def solved(C, **options):
        return jaxsdp.solve(jaxsdp.sdp(C, None, None, trace=2.0, **options))

    def traced_gradient(function, **options):
        return jax.eval_shape(jax.grad(function, **options), np.diag([1.0, 2, 4]))

    with pytest.raises(ValueError, match="gap is a diagnostic"):
        traced_gradient(lambda C: solved(C).gap)
    with pytest.raises(ValueError, match="max_eigenvalue"):
        traced_gradient(lambda C: solved(C, max_eigenvalue=1.0).matrix()[0, 1])
    gradient, solution = traced_gradient(lambda C: (solved(C).objective, solved(C)), has_aux=True)
    assert gradient.shape == (3, 3) and solution.gap.shape == ()


def test_a_recovered_signal_has_a_derivative_in_the_masks():
    rng = np.random.default_rng(0)
    image = gaussian(rng, (8, 8), "complex") + 1
    masks, way = simulate.masks(8, image.shape).astype(complex), gaussian(rng, (8, 8, 8), "complex")
    noise = 1 + 0.05 * rng.normal(size=masks.shape)

    @jax.jit
    @jax.value_and_grad
    def error(t):
        moved = masks + t * way
        frames = noise * jnp.abs(jnp.fft.fft2(moved * image[None])) ** 2
        problem = problems.phase_retrieval(operators.coded_diffraction(moved), frames)
        return problems.signal_error(problems.extract_signal(problem, jaxsdp.solve(problem)).value, image)

    np.testing.assert_allclose(error(0.0)[1], (error(1e-4)[0] - error(-1e-4)[0]) / 2e-4, rtol=2e-3)
