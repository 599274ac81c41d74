"""The examples in the docstrings and in the manual. Many of them solve problems of the same shapes."""

import doctest
import importlib
import inspect
import re

import pytest

from tests.conftest import ROOT, default_settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What a new user runs first, and what has to configure JAX before it starts.
IN_A_NEW_PROCESS = ["README.md", "devices.md"]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxsdp").rglob("*.py"))
    if ">>>" in path.read_text()
]


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_the_docstrings_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, runner, failures = importlib.import_module(name), doctest.DocTestRunner(verbose=False), []
    # With no globals, an example has to import what it uses.
    found = doctest.DocTestFinder().find(module, globs={})
    assert sum(len(each.examples) for each in found) == inspect.getsource(module).count(">>> ")
    for each in found:
        runner.run(each, out=failures.append)
    assert not failures, "".join(failures)


@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda page: page.name)
def test_the_code_in_the_manual_runs(page, python, tmp_path, monkeypatch):
    if page.name in IN_A_NEW_PROCESS:
        run = python("-c", code_in(page), cwd=tmp_path)
        assert run.returncode == 0, run.stderr
        return
    monkeypatch.chdir(tmp_path)
    with default_settings():
        exec(compile(code_in(page), f"<{page.name}>", "exec"), {"__name__": "__main__"})


def headings(page):
    """As anchors, by GitHub's rule."""
    titles = re.findall(r"(?m)^#+ (.+)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_in_the_manual_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in headings(target), f"{path}#{anchor}"


def test_every_table_of_figures_is_filled_and_from_one_version_of_jax():
    text = "".join(page.read_text() for page in PAGES)
    tables = re.findall(r"(?s)<!-- bench .+? -->\n(.*?)<!-- end -->", text)
    versions = [set(re.findall(r"JAX (\d\S*)\.\*", table)) for table in tables]
    assert all(versions)
    assert len(set.union(*versions)) == 1
