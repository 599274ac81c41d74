import json

import numpy as np


def test_the_answer_is_in_the_files_own_terms(command, tmp_path):
    (tmp_path / "q.txt").write_text("3 5\n1 1 4\n2 2 2\n3 3 1\n1 2 -5\n2 3 2\n")
    run = command("qubo", "q.txt", "--json", "--out", "x.npz")
    record = json.loads(run.stdout)
    assert run.returncode == 0 and "counts twice" in run.stderr and "minimising" in run.stderr
    assert record["bound"] <= record["value"] == -4
    assert np.load(tmp_path / "x.npz")["assignment"].tolist() == [1, 1, 0]

    run = command("qubo", "q.txt", "--maximize", "--out", "x.csv")
    assert "best value   7  (proved optimal)" in run.stdout and "upper bound" in run.stdout
    assert (tmp_path / "x.csv").read_text("utf-8-sig").startswith("variable,x")
