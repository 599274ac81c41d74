import ast
import re

import jaxsdp
from tests.conftest import ROOT

LAYERS = [
    "lazy",
    "formats",
    "files",
    "linalg",
    "compilation",
    "model",
    "certificate",
    "streaming",
    "graphs",
]
LAYERS += ["sparsity", "sensitivity", "solvers", "presolve"]
LAYERS += ["driver", "phase", "operators", "microscope", "simulate"]
LAYERS += ["problems", "conic", "projections", "io", "plot", "cvxpy", "cli", "__main__", "__init__"]
MODULES = [
    "cvxpy",
    "graphs",
    "io",
    "operators",
    "microscope",
    "problems",
    "projections",
    "simulate",
    "sparsity",
    "streaming",
]


def imported(path):
    """The full name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_point_down_and_use_only_public_jax():
    for path in (ROOT / "jaxsdp").rglob("*.py"):
        layer = LAYERS.index(path.relative_to(ROOT / "jaxsdp").parts[0].removesuffix(".py"))
        for name in imported(path):
            assert not name.startswith(("jax._", "jax.experimental", "jaxlib")), path
            if name.startswith("jaxsdp."):
                assert LAYERS.index(name.split(".")[1]) <= layer, (path, name)


def test_the_core_knows_nothing_of_signals():
    for package in ("linalg", "model", "certificate", "sensitivity", "solvers", "presolve", "driver"):
        for path in (ROOT / "jaxsdp" / package).rglob("*.py"):
            names = [node.id for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Name)]
            assert not {"recovery", "Recovery", "Frames", "signal", "pupil"} & set(names), path


def test_the_tests_import_nothing_from_the_benchmarks():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not [name for name in imported(path) if name.split(".")[0] == "bench"], path


def test_the_public_names_are_those_on_the_api_page():
    modules = {"jaxsdp": jaxsdp, **{name: getattr(jaxsdp, name) for name in MODULES}}
    public = {
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if getattr(module, name)
    }
    documented = set(re.findall(r"^### `(\w+\.\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE))
    assert documented == public - {f"jaxsdp.{name}" for name in MODULES}


def test_the_library_leaves_x64_alone_and_help_needs_no_jax(python):
    run = python("-c", "import sys, jaxsdp.cli.main, jaxsdp.io; assert 'jax' not in sys.modules")
    assert run.returncode == 0, run.stderr
    run = python("-c", "from jaxsdp import *; import jax; assert not jax.config.jax_enable_x64")
    assert run.returncode == 0, run.stderr
