"""No accelerator is needed: the code is lowered for them, and their kernels run here."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import operators, problems, simulate
from jaxsdp.linalg import arrays, blocks, platforms, sparse
from tests import reference


def lowered(function, *arguments, platforms=("cuda", "tpu")):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=platforms).as_text()
    assert "callback" not in text
    # With x64 on, a Python number enters as a float64 constant, and is narrowed at once.
    assert not re.search(r"tensor<\d[^>]*f64" if jax.config.jax_enable_x64 else "f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    return text


@pytest.mark.parametrize(
    "name", ["LowRank", "InteriorPoint", "SketchyCGAL", "FrankWolfe", "ConicDescent", "MirrorProx"]
)
def test_each_solver_and_its_derivatives_lower_in_32_bits(name, x32):
    def loss(C, A, b):
        problem = jaxsdp.sdp(C, A, b, max_trace=None if name == "ConicDescent" else 2.0)
        solution = jaxsdp.solve(problem, getattr(jaxsdp, name)())
        return solution.objective + solution.matrix()[0, 1].real

    dtype = np.complex64 if name == "LowRank" else np.float32
    shapes = (((12, 12), dtype), ((5, 12, 12), dtype), ((5,), np.float32))
    gradient, arguments = (
        jax.jit(jax.grad(loss, (0, 1, 2))),
        [jax.ShapeDtypeStruct(*shape) for shape in shapes],
    )
    lowered(gradient, *arguments, platforms=("tpu",) if name == "InteriorPoint" else ("cuda", "tpu"))
    if name == "InteriorPoint":
        batch = [jax.ShapeDtypeStruct((3, *shape), dtype) for shape, dtype in shapes]
        lowered(jax.vmap(gradient), *batch, platforms=("tpu",))
        text = jax.jit(jax.vmap(gradient)).trace(*batch).lower(lowering_platforms=("cuda",)).as_text()
        assert "tensor<3x2x144xf64>" in text


def test_32_bit_data_stay_so_when_x64_is_on():
    def loss(graph):
        solution = jaxsdp.solve(problems.maxcut(graph))
        return solution.objective + solution.matrix()[0, 1]

    lowered(jax.vmap(jax.grad(loss)), jax.ShapeDtypeStruct((3, 20, 20), np.float32))


def test_a_batch_is_serial_only_on_a_cpu(x32):
    solve = jax.jit(jax.vmap(lambda graph: jaxsdp.solve(problems.maxcut(graph)).bound))
    traced = solve.trace(jax.ShapeDtypeStruct((7, 50, 50), np.float32))

    def has_batched_products(platform):
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        return any("dot_general" in line and "7x50x50" in line for line in lines)

    assert has_batched_products("cuda")
    assert has_batched_products("cpu") != (platforms.FEW_CORES and jax.device_count() == 1)


def test_a_solve_with_more_readings_than_an_int32_counts_can_be_traced(x32):
    def recover(masks, frames):
        problem = problems.phase_retrieval(operators.coded_diffraction(masks), frames)
        return problems.extract_signal(problem, jaxsdp.solve(problem)).value

    shapes = (jax.ShapeDtypeStruct((16, 12_000, 12_000), dtype) for dtype in (np.complex64, np.float32))
    assert jax.eval_shape(recover, *shapes).shape == (12_000, 12_000)


def test_the_text_does_not_grow_with_the_data(x32):
    def pipeline(graph, image):
        solution = jaxsdp.solve(graph)
        return problems.round_cut(graph, solution), jaxsdp.solve(image).factor

    lengths = []
    for side in (20, 100):
        ring = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side**2,) * 2)
        masks = simulate.masks(4, (side, side))
        image = problems.phase_retrieval(operators.coded_diffraction(masks), np.ones(masks.shape, np.float32))
        lengths.append(len(lowered(pipeline, problems.maxcut(ring), image)))
    assert lengths[1] < 1.05 * lengths[0]


@pytest.mark.inner
def test_no_device_repeats_a_scatter_add_after_the_collective():
    """Its order of additions is free on a GPU, so the devices' copies would differ."""
    adjacency = reference.hubs(300, np.random.default_rng(0))
    cost = jaxsdp.shard(problems.maxcut(scipy.sparse.csr_array(adjacency))).cost
    assert cost.tiling.leaders is not None
    block = np.random.default_rng(0).normal(size=(300, 2))
    traced = jax.jit(type(cost).off_diagonal_product).trace(cost, block)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.scatter" in text and "scatter-add" not in str(traced.jaxpr).partition("psum")[2]
    assert "psum" in str(traced.jaxpr)
    np.testing.assert_allclose(traced.lower().compile()(cost, block), -adjacency @ block / 4, atol=1e-12)


@pytest.fixture
def twins(monkeypatch):
    monkeypatch.setattr(platforms, "LOOPING", ())
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.inner
def test_the_kernels_for_a_gpu_are_right(twins):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2**16))
    np.testing.assert_allclose(arrays.inners((a, b), (a, a)), [a @ b, a @ a])
    square = rng.normal(size=(2100, 2100))
    np.testing.assert_array_equal(blocks.plus_transpose(jnp.asarray(square)), square + square.T)

    factor, (rows, columns) = square[:, :16], rng.integers(2100, size=(2, 5000), dtype=np.uint32)
    found = sparse.sampled(*(jnp.asarray(factor),) * 2, rows, columns)
    np.testing.assert_allclose(found, (factor @ factor.T)[rows, columns])

    changes = np.stack([reference.symmetric(rng.normal(size=(80, 80))) for _ in range(2)])
    rates = blocks.shrink_rates(jnp.stack([jnp.eye(80)] * 2), changes)
    np.testing.assert_allclose(rates, -np.linalg.eigvalsh(changes)[:, 0], rtol=1e-3)

    operator = operators.ptychography(simulate.pupil(8), simulate.illuminations(3, 8, (16, 16)), (16, 16))
    x, y = rng.normal(size=(operator.shape[1], 2)) + 0j, rng.normal(size=operator.shape[0])
    np.testing.assert_allclose(np.vdot(x, operator.adjoint(y)(x)), y @ operator.measure(x), rtol=1e-5)

    ring = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(3000, 3000))
    problem = problems.maxcut(ring)
    assert problem.cost.tiling.rows.shape[1] > 128
    assert jaxsdp.solve(problem, tol=1e-3).objective == pytest.approx(2999, rel=1e-3)


@pytest.mark.parametrize("solver", [jaxsdp.LowRank(), jaxsdp.SketchyCGAL()])
def test_a_gpus_forms_bound_and_cut_a_graph_with_hubs(twins, solver):
    adjacency = reference.hubs(300, np.random.default_rng(0))
    problem = problems.maxcut(scipy.sparse.csr_array(adjacency))
    tol = 1e-4 if isinstance(solver, jaxsdp.LowRank) else 1e-2
    key, seen = jax.random.key(0), []
    solution = jaxsdp.solve(problem, solver, tol=tol, key=key, callback=seen.append)
    slack = np.diag(solution.y) - reference.cost(adjacency)
    assert solution.solved and np.linalg.eigvalsh(slack)[0] > -1e-9
    assert float(solution.y.sum()) == pytest.approx(float(solution.bound), rel=1e-9)
    # The steps were taken in place, but on nothing that the user holds.
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((key, seen)))

    cut = problems.round_cut(problem, solution)
    sides = np.asarray(cut.assignment, float)
    assert float(cut.value) == pytest.approx(reference.cut_weight(adjacency, sides))
    assert (sides * (adjacency @ sides)).max() <= 1e-5  # no flip helps


def test_a_gpus_forms_recover_a_signal(twins, x32):
    image = np.random.default_rng(0).random((16, 16))
    operator = operators.coded_diffraction(simulate.masks(8, image.shape))
    problem = problems.phase_retrieval(operator, simulate.intensities(operator, image))
    signal = problems.extract_signal(problem, jaxsdp.solve(problem), restarts=0)
    assert signal.determined and problems.signal_error(signal.value, image) < 2e-3
