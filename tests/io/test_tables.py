"""Which columns are read, what is refused as doubtful or as something else, and the further formats."""

import sys
import tarfile
import zipfile

import numpy as np
import pytest

from jaxsdp import io
from tests.io.test_exports import edges_of

PATH = {frozenset("ab"): 2, frozenset("bc"): 3}
NUMBERED = {frozenset("12"): 2, frozenset("23"): 3}


@pytest.mark.parametrize(
    ("content", "options", "edges"),
    [
        ("source,from,to,weight\nx,a,b,2\nx,b,c,3\n", {}, PATH),
        ("start,end,source,target,cost,weight\n1,2,a,b,9,2\n2,3,b,c,9,3\n", {}, PATH),
        ("p,q,r,s\n2,x,a,b\n3,y,b,c\n", {"columns": "R,s,p"}, PATH),
        ("2 x a b\n3 y b c\n", {"columns": (3, 4, 1)}, PATH),
        ("1 2 1600000000\n2 1 1600000900\n", {"columns": "1,2"}, {frozenset("12"): 1}),
        ("source,target,year\na,b,2001\n", {}, {frozenset("ab"): 1}),
        ("a b {'weight': np.float64(2.0), 'tag': '}'}\nb c {'weight': 3}\n", {}, PATH),
        ("from,to\n5,1e+05\n100000,7\n", {}, {frozenset(("5", "100000")): 1, frozenset(("7", "100000")): 1}),
        ("100 200 2\n200 100 2.0000000000000004\n", {}, {frozenset(("100", "200")): 2}),
        ("% bip posweighted\n1 1 2 99\n", {}, {frozenset(("left 1", "right 1")): 2}),
        (",0,1,2\n0,a,b,2\n1,b,c,3\n2,b,a,2\n", {}, PATH),
        ("index,0,1,2\n0,a,b,2\n1,b,c,3\n", {"columns": "2,3,4"}, PATH),
        (",0,1\n0,3,5\n1,5,3\n2,3,5\n", {}, {frozenset("35"): 1}),
        ("a,0,2\nb,2,0\n", {}, {frozenset("ab"): 2}),
        ("# from,to,weight\n0,1,2\n1,0,2\n", {}, {frozenset("01"): 2}),
        ('Crimes\n"% BIP unweighted"\n1 1\n', {}, {frozenset(("left 1", "right 1")): 1}),
        ("p sp 3 3\na 1 2 2\na 2 1 2\na 2 3 3\n", {}, NUMBERED),
        ("p edge 3 2\nd 2 L2\nv 0 0\nx SEED 4\ne 1 2 2\ne 2 3 3\n", {}, NUMBERED),
        ("3\n1\n1 2\n", {}, {frozenset("12"): 1}),
        ("*Vertices 3\n*Arcs\n1 2 2 c Blue\n*Edges\n2 3 3\n", {}, NUMBERED),
        ("3 3\n1 1 -5\n1 2 2\n2 3 3\n", {"format": "gset"}, NUMBERED),
    ],
)
def test_what_is_read(saved, content, options, edges):
    assert edges_of(io.read_graph(saved(content), **options)) == pytest.approx(edges)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source,target,from,to\n1,2,3,4\n", "more than one pair.*--columns"),
        ("who,whom,start,end\na,b,1,2\n", "more than one pair.*--columns"),
        ("source,target,value,cost\n1,2,3,4\n", "more than one column that could be the weight"),
        ("from to\n1 5 6\n2 6 7\n3 5 7\n", "one name short.*--columns"),
        ("0,5,6\n1,6,7\n2,5,7\n", "counts the rows.*--columns 2,3"),
        ("0,1,2\n1,2,5\n2,0,1\n", "could be a header or an edge"),
        ('"","V1","V2"\n"1",1,2\n"2",2,3\n', "a matrix or a list of edges"),
        (",b,c\na,1,2\nb,0,3\n", "rows and columns have different labels"),
        ("source,2,3\n1,1,1\n2,0,1\n", "rows and columns have different labels"),
        ("user,movie\n1,2\n2,1\n", "two sides of a bipartite graph"),
        ("0,1,\n1,2,2\n2,3,4\n", "line 1: the weight is missing"),
        ('source,target,weight,note\na,b,1,"x\ny"\nb,c,,\n', "line 4: the weight is missing"),
        ("3 3\n1 1 4\n1 2 -5\n2 3 2\n", "QUBO"),
        ("1 -1 0\n-1 2 -1\n0 -1 1\n", "Laplacian"),
        ("p qubo 0 2 1 1\n0 0 1\n0 1 -3\n", "QUBO"),
        ("# a model\nVER\n3\n", "CBF"),
        ("graph G {\n a -- b\n}\n", "DOT"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("graph [" + " a [" * 5000 + " ]" * 5001, "at least one vertex"),
        ("*Vertices 1000000000000\n", "over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused(saved, content, message):
    with pytest.raises(io.FormatError, match=message):
        io.read_graph(saved(content))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("from,to\nAl,b\nal,b\n", "only in case"),
        ("from,to\n\u00e9,b\ne\u0301,b\n", "only in Unicode form"),
        ('from,to\n"a",NA\n', "may mark a missing one"),
        ("from,to\n007,b\n7.0,b\n", "only in the spelling of a number"),
        ("1 2 1600000000\n2 3 1600000500\n3 1 1600000900\n", "--columns 1,2 leaves it out"),
    ],
)
def test_what_is_noted(saved, content, note):
    assert any(note in each for each in io.read_graph(saved(content)).notes)


def test_an_archive_may_have_a_readme_beside_its_one_data_file(saved, tmp_path):
    files = saved("a b 2\nb c 3\n", "out.g"), saved("About", "README.g")
    with (
        tarfile.open(tmp_path / "g.tar.bz2", "w:bz2") as tar,
        zipfile.ZipFile(tmp_path / "g.zip", "w") as archive,
    ):
        for path in files:
            tar.add(path, f"g/{path.name}")
            archive.write(path, path.name)
    assert (
        edges_of(io.read_graph(tmp_path / "g.tar.bz2")) == edges_of(io.read_graph(tmp_path / "g.zip")) == PATH
    )
    with zipfile.ZipFile(tmp_path / "g.zip", "a") as archive:
        archive.writestr("other.csv", "a,b")
    with pytest.raises(io.FormatError, match="2 data files"):
        io.read_graph(tmp_path / "g.zip")


def test_a_missing_library_is_named_with_its_extra(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with zipfile.ZipFile(saved(""), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(io.FormatError, match=r"jaxsdp\[xlsx\]"):
        io.read_graph(archive.filename)


def test_an_array_that_claims_more_than_it_holds_is_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"shape": (10**6,) * 2, "descr": "<f8", "fortran_order": False}
        )
    with pytest.raises(io.FormatError, match="cut short"):
        io.read_graph(tmp_path / "a.npy")


def test_hard_clauses_are_told_by_exact_weights(saved):
    top = 2**53 + 1
    formula = io.read_formula(saved(f"p wcnf 1 2 {top}\n{top} 1 0\n{top - 1} -1 0\n"))
    assert formula.weights.tolist() == [np.inf, top - 1]


def test_the_summary_says_how_a_table_was_read(command, saved):
    saved(",who,whom,when\n0,a,b,5\n1,b,c,6\n2,a,c,7\n", "g.csv")
    run = command("maxcut", "g.csv", "--columns", "who,whom")
    assert "columns: from 'who', to 'whom'; first edge: 'a' to 'b', weight 1" in run.stderr
    assert "best cut     2 " in run.stdout


def test_help_needs_no_unicode(python):
    run = python("-m", "jaxsdp", "--help", PYTHONIOENCODING="ascii")
    assert (run.returncode, run.stderr) == (0, "")
