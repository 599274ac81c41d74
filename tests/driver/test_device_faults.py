"""Where an accelerator behaves otherwise than a CPU. Each test swaps that behaviour in."""

import runpy
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import problems
from jaxsdp.cli import runtime
from jaxsdp.compilation import exported, signature
from jaxsdp.compilation.cache import Cache
from jaxsdp.linalg import arrays, eigenvalue_bounds, memory, platforms, splitting
from jaxsdp.linalg.stacks import Stacks
from tests.conftest import ROOT, default_settings


@pytest.mark.inner
def test_a_bound_allows_for_an_eigh_that_stops_early(monkeypatch):
    """Jacobi's method leaves a nearly diagonal matrix as it is."""

    def stops_at_once(matrices, **_):
        values = jnp.sort(jnp.diagonal(matrices, axis1=-2, axis2=-1))
        return jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape), values

    matrix = np.eye(16) + 1e-7 * (1 - np.eye(16))
    whole = Stacks.whole(16)

    def limits():
        on_blocks = eigenvalue_bounds.largest_on_blocks(whole, whole.from_image(matrix), jnp.ones(16))
        return np.array(
            [eigenvalue_bounds.largest_dense(jnp.asarray(matrix).dot, 16, float), on_blocks.upper]
        )

    monkeypatch.setattr(jax.lax.linalg, "eigh", stops_at_once)
    assert (limits() < 1 + 15e-7).all()
    monkeypatch.setattr(platforms, "WITH_ROUGH_EIGH", ("cpu",))
    assert (limits() >= 1 + 15e-7).all() and (limits() < 1 + 1e-5).all()


@pytest.mark.inner
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_grids_are_powers_of_two_even_if_ldexp_is_off(monkeypatch, dtype):
    monkeypatch.setattr(jnp, "ldexp", lambda x, e: x * 2.0 ** e.astype(dtype) * (1 + np.finfo(dtype).eps))
    values = (10.0 ** np.arange(-30, 31)).astype(dtype)
    expected = np.ldexp(np.ones_like(values), np.frexp(values)[1])
    np.testing.assert_array_equal(splitting.power_of_two_above(jnp.asarray(values)), expected)
    terms = np.asarray(arrays.exactly_summable(np.random.default_rng(0).normal(size=1000).astype(dtype)))
    assert np.cumsum(terms)[-1] == np.cumsum(terms[::-1])[-1] == np.sum(terms.astype(np.longdouble))


def test_a_stored_program_is_for_the_cpu_whatever_the_default_backend_is(monkeypatch, tmp_path):
    export = jax.export.export
    monkeypatch.setattr(jax.export, "export", lambda f, platforms=("cuda",): export(f, platforms=platforms))
    stored = exported.through(Cache(tmp_path, 10**6, True), 40 * "a", jnp.negative, [np.ones(2)])
    np.testing.assert_array_equal(stored.call(np.ones(2))[0], [-1, -1])


class Device:
    def __init__(self, platform, size):
        self.platform = platform
        self.memory_stats = lambda: {"bytes_limit": size}


def test_the_memory_is_that_of_the_default_device(monkeypatch):
    cpu, on_host, settings = jax.devices()[0], memory.available(), signature.settings()
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [Device("gpu", 1e9)])
    assert memory.available() == 1e9 and signature.settings() != settings
    with jax.default_device(cpu):
        assert memory.available() == on_host


def test_a_graph_that_was_built_on_the_cpu_gets_wide_tiles_when_it_is_sharded(monkeypatch):
    ring = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(3000, 3000))
    problem = problems.maxcut(ring)
    monkeypatch.setattr(platforms, "LOOPING", ())
    cost = jaxsdp.shard(problem).cost
    assert cost.values.shape[-1] > problem.cost.values.shape[-1]
    assert (cost.to_scipy() != problem.cost.to_scipy()).nnz == 0


def test_a_tpu_gets_32_bits_by_default_and_leaves_float64_to_the_cpu(monkeypatch):
    cpu = jax.devices()[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else Device("tpu", 1e9)])
    monkeypatch.setattr(runtime, "enable_cache", lambda: None)
    with default_settings():
        runtime.configure(None)
        assert not runtime.is_wide()
        with pytest.raises(ValueError, match="no float64"):
            runtime.configure(64)
    with platforms.where_float64_is():
        assert platforms.default_device() == cpu


def test_a_process_that_the_user_numbers_keeps_all_its_gpus_under_slurm(monkeypatch):
    def initialize(*_, cluster_detection_method, **__):
        raise SystemExit(cluster_detection_method)

    monkeypatch.setattr(jax, "distributed", types.SimpleNamespace(initialize=initialize))
    flags = ["--coordinator", "127.0.0.1:1", "--processes", "2", "--process", "0"]
    monkeypatch.setattr(sys, "argv", ["large_solve.py", "maxcut", *flags])
    with pytest.raises(SystemExit, match="deactivate"):
        runpy.run_path(str(ROOT / "scripts" / "large_solve.py"), run_name="__main__")
