import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

pytest.register_assert_rewrite("tests.reference", "tests.cases")

ROOT = Path(__file__).parents[1]

jax.config.update("jax_enable_x64", True)

# Compiling is most of the tests' time, so JAX 0.10 does less. Later versions get what users get.
IS_THRIFTY = jax.__version__.startswith("0.10.")
if IS_THRIFTY:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture
def x32():
    """JAX's own default, in which there is no float64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public benchmark data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def python(tmp_path_factory):
    """Runs Python in a process of its own, with a compilation cache that the tests share."""
    cache = tmp_path_factory.mktemp("cache")

    def run(*arguments, cwd=ROOT, **variables):
        environment = {**os.environ, "XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(ROOT), **variables}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    unoptimised = IS_THRIFTY and not request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(unoptimised)))


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled kernels hold memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
