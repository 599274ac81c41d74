import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

from jaxsdp.cli.main import main
from jaxsdp.compilation import cache, programs
from jaxsdp.linalg import platforms
from jaxsdp.linalg.promotion import standard_promotion

pytest.register_assert_rewrite("tests.reference", "tests.cases")

ROOT = Path(__file__).parents[1]

jax.config.update("jax_enable_x64", True)

# Whatever works under the strictest rules works under JAX's default ones too.
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# The files that take longest, in that order.
HEAVIEST = [
    "test_examples.py",
    "cvxpy/test_cvxpy.py",
    "driver/test_derivatives.py",
    "solvers/test_low_rank.py",
    "phase/test_convex.py",
    "phase/test_camera_frames.py",
    "phase/test_scans.py",
    "phase/test_instruments.py",
    "test_notebooks.py",
    "driver/test_devices.py",
    "solvers/test_interior_point.py",
    "cvxpy/test_layer.py",
    "solvers/test_structured.py",
    "solvers/test_admm.py",
    "solvers/test_cgal.py",
    "certificate/test_verdicts.py",
    "solvers/test_conditional_gradient.py",
    "problems/test_maxcut.py",
    "solvers/test_augmented_lagrangian.py",
    "cli/test_phase.py",
    "driver/test_transformations.py",
    "solvers/test_conic_descent.py",
    "solvers/test_lbfgs.py",
    "problems/test_qap.py",
    "cli/test_maxcut.py",
    "driver/test_solve.py",
    "driver/test_checkpoints.py",
    "problems/test_theta.py",
    "test_projections.py",
]


def pytest_collection_modifyitems(items):
    """Parallel workers take whole files. With the long ones first, none is left to finish one alone."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        places = {ROOT / "tests" / name: place for place, name in enumerate(HEAVIEST)}
        items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.fixture(autouse=True, scope="session")
def compilation_cache(tmp_path_factory):
    """Compiling is most of the tests' time, so all their processes share what they compile."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(shared))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        yield folder


@contextlib.contextmanager
def default_settings():
    """JAX as a new process finds it, in every thread. What the block changes of these settings is undone."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "standard",
        "jax_numpy_rank_promotion": "allow",
        "jax_cpu_enable_async_dispatch": True,
    }
    jax.devices()  # the backend reads the last of them once, when it starts
    before = {name: jax.config.values[name] for name in defaults}
    try:
        for name, value in defaults.items():
            jax.config.update(name, value)
        with (
            mock.patch.object(cache, "current", None),
            mock.patch.object(programs, "is_one_shot", False),
            mock.patch.object(platforms, "only_cpu", False),
            mock.patch.object(platforms, "WITH_FLOAT64", platforms.WITH_FLOAT64),
        ):
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.fixture
def x32():
    """JAX's own default, in which there is no float64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def only_float32(x32, monkeypatch):
    """As on a TPU, where no solver can turn to float64."""
    monkeypatch.setattr(platforms, "WITH_FLOAT64", ())
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public benchmark data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def python():
    """Runs Python in a process of its own. A variable that is given as None is unset."""

    def run(*arguments, cwd=ROOT, **variables):
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
        environment = {name: value for name, value in environment.items() if value is not None}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture
def command(tmp_path, capsys):
    """Runs the command in `tmp_path`, and in this process, which saves importing and tracing again."""

    def run(*words):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        capsys.readouterr()
        try:
            with contextlib.chdir(tmp_path), default_settings():
                code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return subprocess.CompletedProcess(words, code, *capsys.readouterr())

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
