import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from jaxsdp.cli.figures import quality, round_up
from tests import reference

ADJACENCY = reference.hubs(300, np.random.default_rng(0))


@pytest.fixture(autouse=True)
def _graph(tmp_path):
    rows, columns = np.nonzero(np.triu(ADJACENCY))
    edges = "".join(f"{i + 1} {j + 1} 1\n" for i, j in zip(rows, columns, strict=True))
    (tmp_path / "graph").write_text(f"300 {rows.size}\n{edges}")


@pytest.fixture
def process(python, tmp_path):
    """The command as a user starts it, with none of the tests' settings for the cache."""

    def run(*words, cache_home):
        unset = {"JAX_COMPILATION_CACHE_DIR": None, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": None}
        return python("-m", "jaxsdp", *words, cwd=tmp_path, XDG_CACHE_HOME=str(cache_home), **unset)

    return run


def test_json_out_and_plot_tell_one_checkable_story(command, tmp_path):
    run = command("maxcut", "graph", "--json", "--tol", "1e-6", "--out", "r.npz", "--plot", "r.png")
    assert run.returncode == 0, run.stderr
    assert "objective" in run.stderr
    printed, stored = json.loads(run.stdout), dict(np.load(tmp_path / "r.npz", allow_pickle=False))
    solution = ["status", "objective", "bound", "gap", "infeasibility", "steps", "seconds"]
    assert list(printed) == [*solution, "vertices", "edges", "rounded_cut", "cut"]
    assert set(stored) == {
        *printed,
        "format_version",
        "y",
        "factor",
        "residuals",
        "measurements",
        "assignment",
        "labels",
    }
    assert all(stored[name] == value for name, value in printed.items())
    assert (stored["format_version"], printed["vertices"], printed["edges"]) == (1, 300, ADJACENCY.sum() / 2)

    solved = printed["status"] == "solved"
    reference.check_solution(reference.cost(ADJACENCY), SimpleNamespace(**stored, solved=solved), 1e-6)
    assert printed["rounded_cut"] <= printed["cut"] == reference.cut_weight(ADJACENCY, stored["assignment"])
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("words", [["frank-wolfe", "--rank", "0"], ["conic-descent"]], ids=str)
def test_the_other_solvers_bound_and_round(command, tmp_path, words):
    run = command("maxcut", "graph", "--json", "--out", "r.npz", "--tol", "0.1", "--solver", *words)
    assert run.returncode == 0, run.stderr
    stored = np.load(tmp_path / "r.npz")
    assert ("samples" in stored, "factor" in stored) == ("0" in words, "0" not in words)
    # The row of an isolated vertex is exactly zero, and the rest is definite.
    slack, joined = np.diag(stored["y"]) - reference.cost(ADJACENCY), ADJACENCY.any(axis=1)
    assert np.linalg.eigvalsh(slack[np.ix_(joined, joined)])[0] > 0 and not slack[~joined].any()
    assert stored["y"].sum() == pytest.approx(stored["bound"])
    assert stored["cut"] == reference.cut_weight(ADJACENCY, stored["assignment"]) > 0.8 * stored["bound"]


@pytest.mark.parametrize(("flag", "status"), [("--max-steps", "max_steps"), ("--time-limit", "time_limit")])
def test_a_run_cut_short_exits_1_and_still_writes(command, tmp_path, flag, status):
    run = command("maxcut", "graph", flag, "0", "--json", "--out", "r.npz", "--plot", "r.svg")
    assert (run.returncode, json.loads(run.stdout)["status"]) == (1, status)
    assert "Allow more" in run.stderr
    reference.check_solution(reference.cost(ADJACENCY), SimpleNamespace(**np.load(tmp_path / "r.npz")))


def test_the_second_run_compiles_nothing(process, tmp_path):
    listings = []
    for seed in "01":
        assert process("maxcut", "graph", "--seed", seed, cache_home=tmp_path).returncode == 0
        listings.append(set((tmp_path / "jaxsdp").iterdir()))
    assert listings[0]
    assert listings[0] == listings[1]


def test_demo_runs_even_with_nowhere_to_cache(process, tmp_path):
    run = process("demo", cache_home=tmp_path / "graph")
    assert run.returncode == 0, run.stderr
    for label in ("solved", "SDP value", "upper bound", "gap", "rounded cut", "best cut", "% of the optimum"):
        assert label in run.stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["maxcut", "absent"], "absent: No such file"),
        (["maxcut", "."], "Is a directory"),
        (["maxcut", "graph", "--format", "mtx"], "graph, line 1: expected a banner"),
        (["maxcut", "graph", "--tol", "nan"], "--tol: expected a positive number"),
        (["maxcut", "graph", "--rank", "0"], "--rank"),
        (["maxcut", "graph", "--out", "graph"], "must end in .npz"),
        (["maxcut", "graph", "--out", "absent/r.npz"], "absent/r.npz: cannot be written"),
        ([], "COMMAND"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(command, words, cause):
    run = command(*words)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert cause in run.stderr


def test_the_exit_code_reaches_the_shell(process, tmp_path):
    run = process("maxcut", "absent", cache_home=tmp_path)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)


def test_claims_about_the_cut_round_against_themselves():
    assert round_up(1.00000000001) == 1.000000001
    assert quality(12, 12.5, whole=True) == "proved optimal"
    assert quality(2, 3, whole=False) == "at least 66.66% of the optimum, and within 1 of it"
    assert quality(0, 0.12341, whole=False) == "within 0.124 of the optimum"
    assert "no bound" in quality(1, np.inf, whole=True)


def test_labels_go_from_a_csv_file_to_a_csv_file(command, tmp_path):
    (tmp_path / "pairs.csv").write_text("from;to;weight\n007;Zoë;1,5\nZoë;007;2,5\nZoë;=1+1;1\n", "cp1252")
    assert command("maxcut", "pairs.csv").returncode == 2
    run = command("maxcut", "pairs.csv", "--merge", "mean", "--json", "--out", "sides.csv")
    assert json.loads(run.stdout)["cut"] == 3 and "format: edges" in run.stderr
    labels, sides = zip(
        *csv.reader((tmp_path / "sides.csv").read_text("utf-8-sig").splitlines()), strict=True
    )
    assert labels == ("vertex", '="007"', '="Zoë"', '="=1+1"') and sides[1] == sides[3] != sides[2]
