import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxsdp.linalg.promotion import standard_promotion

pytest.register_assert_rewrite("tests.reference", "tests.cases")

ROOT = Path(__file__).parents[1]

jax.config.update("jax_enable_x64", True)

# Whatever works under the strictest rules works under JAX's default ones too.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """Compiling is most of the tests' time, so all their processes share what they compile."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(shared))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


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
def _promotion(request):
    """The library's inner functions expect the rules that its public ones set."""
    with standard_promotion() if request.node.get_closest_marker("inner") else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Compiled kernels hold memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()
