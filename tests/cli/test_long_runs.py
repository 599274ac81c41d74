"""The command is really interrupted, and really killed."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from jaxsdp import io
from jaxsdp.cli import interrupts, main
from tests import reference
from tests.conftest import ROOT

# The graph of test_maxcut.py, whose compiled code then serves here too.
GRAPH = reference.hubs(300, np.random.default_rng(0))
# This solver cannot reach this tolerance in any time that a test would wait.
ENDLESS = ["--solver", "cgal", "--tol", "1e-9", "--max-steps", "100000000"]


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    edges = np.argwhere(np.triu(GRAPH)) + 1
    (folder / "graph").write_text(f"300 {len(edges)}\n" + "".join(f"{i} {j} 1\n" for i, j in edges))
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}

    @contextlib.contextmanager
    def start(*words):
        command, pipe = (
            [sys.executable, "-m", "jaxsdp", "maxcut", "graph", "--json", *map(str, words)],
            subprocess.PIPE,
        )
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=pipe, stderr=pipe, text=True
        ) as process:
            try:
                assert any("objective" in line for line in process.stderr)
                yield process
            finally:
                process.kill()

    return start


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=str)
def test_a_signal_saves_the_answer_so_far_with_a_true_bound(started, number, tmp_path):
    with started(*ENDLESS, "--out", tmp_path / "r.npz") as process:
        process.send_signal(number)
        printed = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, printed["status"]) == (1, "interrupted")
    stored = io.read_result(tmp_path / "r.npz").arrays
    assert np.linalg.eigvalsh(np.diag(stored["y"]) - reference.cost(GRAPH))[0] > -1e-12
    assert reference.cut_weight(GRAPH, stored["assignment"]) == printed["cut"] <= printed["bound"]
    assert stored["y"].sum() == pytest.approx(printed["bound"])


def test_a_killed_run_resumes(started, tmp_path):
    path, steps = tmp_path / "run", [0]
    for delay in (0.0, 1.7):
        with started(*ENDLESS, "--checkpoint", path):
            time.sleep(delay)
        steps.append(int(io.read_result(path).solution.steps))
    with started("--solver", "cgal", "--tol", "1e-2", "--checkpoint", path) as process:
        printed = json.loads(process.communicate(timeout=120)[0])
    assert printed["status"] == "solved" and 0 < steps[1] <= steps[2] <= printed["steps"]
    assert list(tmp_path.iterdir()) == [path]


def test_work_that_does_not_stop_is_abandoned(monkeypatch):
    monkeypatch.setattr(interrupts, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(signal, "signal", lambda number, handler: handler())
    watcher, release = interrupts.Interrupts(), threading.Event()
    assert watcher.run(lambda: release.wait(60), lambda: "earlier") == "earlier" and watcher.abandoned
    release.set()


def test_the_command_offers_every_format():
    assert main.GRAPH_FORMATS == io.graphs.reader.FORMATS
