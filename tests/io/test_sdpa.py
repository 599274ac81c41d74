import bz2
import gzip
import json
import lzma

import numpy as np
import pytest

import jaxsdp
from jaxsdp import io
from jaxsdp.io.conic import sdpa
from jaxsdp.model.targets import UnitDiagonal
from tests import cases

# Maximise 2 Y₀₁ − s with Y₀₀ = 1 and Y₁₁ − s = 1/4. The best is Y₀₁ = 1 and s = 3/4.
CLEAN = "2\n2\n2 -1\n1 0.25\n0 1 1 2 1\n0 2 1 1 -1\n1 1 1 1 1\n2 1 2 2 1\n2 2 1 1 -1\n"
STYLES = {
    "comments": '"a title\n* more\n2 =mdim : why\n2 = nBLOCK\n(2, -1) = BlocStructure\n{+1.0,+2.5D-1}\n'
    "0 1 2 1 1 * below\n*\n0 2 1 1 -1\n1 1 1 2 0\n1 1 1 1 1\n\n2 1 2 2 1\n2 2 1 1 -1",
    "wrapped": CLEAN.replace("1 0.25", "1\n0.25").replace("\n", "\r\n"),
    "dense": "2\n2\n2 -1\n{1, .25}\n{{{0,1},\n{1,0}} {-1}}\n{{{1,0},{0,0}} {0}}\n{{{0,0},{0,1}} {-1}}\n",
}


def parse(tmp_path, content, name="p.dat-s"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return sdpa.parse(tmp_path / name)


def same(first, second):
    def table(entries):
        return entries.blocks, list(entries.c), sorted(zip(*entries[2:], strict=True))

    return table(first) == table(second)


def test_every_style_gives_the_same_entries(tmp_path):
    clean = parse(tmp_path, CLEAN)
    assert (clean.blocks, list(clean.rows), list(clean.columns)) == (
        (2, -1),
        [0, 2, 0, 1, 2],
        [1, 2, 0, 1, 2],
    )
    packed = [module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)]
    for content in [*STYLES.values(), *packed, CLEAN.encode("utf-16")]:
        assert same(parse(tmp_path, content), clean), content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0 1 2 1 1\n", "line 10: this entry, or its mirror image, is on line 5"),
        (CLEAN + "1 1 2 2 *******\n", r"line 10: value '\*+' is not a finite"),
        (CLEAN + "*INTEGER\n*1\n", "line 10: integer variables"),
        (CLEAN + "3 1 1 1 1\n", "line 10: the matrix must be from 0 to 2"),
        (CLEAN + "1 3 1 1 1\n", "line 10: the block must be from 1 to 2"),
        (CLEAN + "1 1 0 1 1\n", "line 10: the row and column"),
        (CLEAN + "1 1 2 2\n", "line 10: expected 'matrix block row column value'"),
        (CLEAN + "1 1 2 2 nan\n", "line 10: value 'nan'"),
        (CLEAN.replace("2 -1\n", "-2 -1\n", 1), "line 5: a diagonal block"),
        (CLEAN.replace("1 0.25", "1"), "line 5: expected 2 right-hand sides"),
        (CLEAN.replace("2 -1\n", "1e12 -1\n", 1), "line 3: .* rows in all blocks"),
        (STYLES["dense"].replace("{1,0}} {-1}", "{2,0}} {-1}"), "block 1 of matrix 0 is not symmetric"),
        ("2\n2\n", "ends before 2 block orders"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut short"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(tmp_path, content, message):
    with pytest.raises(io.FormatError, match=message):
        parse(tmp_path, content)


def test_the_command_solves_and_a_written_file_reads_back(command, tmp_path):
    clean = parse(tmp_path, CLEAN)
    io.write_sdpa(tmp_path / "again.dat-s", io.read_sdpa(tmp_path / "p.dat-s"))
    assert same(sdpa.parse(tmp_path / "again.dat-s"), clean)
    run = command("solve", "p.dat-s", "--tol", "1e-8", "--json", "--out", "r.npz")
    assert run.returncode == 0, run.stderr
    stored = np.load(tmp_path / "r.npz")
    assert json.loads(run.stdout)["objective"] == pytest.approx(1.25) and list(stored["blocks"]) == [2, -1]
    assert np.allclose(np.sum(stored["factor"] ** 2, axis=1), [1, 1, 0.75], atol=1e-3)
    assert np.allclose(stored["y"], [1, 1], atol=1e-3)

    parse(tmp_path, CLEAN.replace("1 0.25", "-1 0.25"))
    run = command("solve", "p.dat-s")
    assert run.returncode == 1 and "infeasible" in run.stdout and "No X meets" in run.stderr


def test_inequalities_a_trace_and_an_offset_survive_writing(tmp_path):
    case = cases.case("sparse", "interval", "bounded", "real")
    io.write_sdpa(tmp_path / "p.dat-s", case.problem)
    assert jaxsdp.solve(io.read_sdpa(tmp_path / "p.dat-s"), tol=1e-7).objective == pytest.approx(-case.value)
    with pytest.raises(ValueError, match="only real"):
        io.write_sdpa(tmp_path / "p.dat-s", jaxsdp.sdp(np.array([[0, 1j], [-1j, 0]]), None, None, trace=1))


def test_a_loose_end_leaves_the_other_its_digits(tmp_path):
    io.write_sdpa(tmp_path / "p.dat-s", jaxsdp.sdp(np.eye(2), np.eye(2)[None], jaxsdp.Interval(-1e20, 0.1)))
    assert list(sdpa.parse(tmp_path / "p.dat-s").c) == [0.1, 1e20]


def test_public_files_show_their_structure(data):
    assert same(*(sdpa.parse(data / "sdpa-other" / f"sdpa_example1.{ending}") for ending in ("dat", "dat-s")))
    read = {
        name: io.read_sdpa(data / "sdplib" / f"{name}.dat-s") for name in ("maxG11", "gpp250-1", "theta3")
    }
    assert isinstance(read["maxG11"].target, UnitDiagonal)
    assert [problem.domain.radius(problem.target) for problem in read.values()] == [800, 250, 1]


def test_a_problem_with_no_definite_point_has_its_published_value(data):
    solution, value = jaxsdp.solve(io.read_sdpa(data / "sdplib" / "gpp100.dat-s"), tol=1e-6), -44.943550775891
    assert (
        solution.solved and solution.objective == pytest.approx(value, rel=2e-6) and solution.bound >= value
    )
