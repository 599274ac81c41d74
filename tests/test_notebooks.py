"""The notebooks assert their own claims, so running them checks those too."""

import re

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.conftest import ROOT

each_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def shown(notebook, kind):
    return [output.data[kind] for output in outputs(notebook) if kind in output.get("data", {})]


@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    # With no folders of installed kernels to search, the kernel is this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, km=manager, timeout=600).execute(cwd=tmp_path, cleanup_kc=True)

    assert len(shown(notebook, "image/png")) >= 2
    if path.stem == "image":
        table = r"step +seconds +rank +objective\n +\d+ "
        assert any(re.search(table, text) for text in shown(notebook, "text/plain"))
        assert any("<caption>Solution</caption>" in html for html in shown(notebook, "text/html"))


@each_notebook
def test_a_notebook_is_stored_with_its_pictures_and_nothing_of_the_machine(path):
    notebook = nbformat.read(path, as_version=4)
    assert len(shown(notebook, "image/png")) >= 2
    assert not any(each.output_type == "error" or each.get("name") == "stderr" for each in outputs(notebook))
    assert not any("execution" in cell.metadata for cell in notebook.cells)
    assert path.stat().st_size < 450_000
