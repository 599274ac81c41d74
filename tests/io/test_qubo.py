import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxsdp.io import FormatError, qubo, read_graph

Q = np.array([[4, -5, 0], [-5, 2, 2], [0, 2, 1]])
LIST = "3 5\n1 1 4\n2 2 2\n3 3 1\n1 2 -5\n2 3 2\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return qubo.read(path, **options)

    return run


def written(write, matrix):
    write(file := io.BytesIO(), matrix)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "format", "convention"),
    [
        (LIST, "biqmac", "twice"),
        ("# a title\n" + LIST.replace(" ", ","), "biqmac", "twice"),
        (LIST.replace("3 5", "3 7") + "2 1 -5\n3 2 2\n", "biqmac", "once, and both"),
        ("2\n" + LIST + "1 1\n1 1 9\n", "orlib", "twice"),
        ("c a comment\np qubo 0 3 3 2\n0 0 4\n1 1 2\n2 2 1\nc couplers\n0 1 -10\n1 2 4\n", "qbsolv", "once"),
        ("4,-10,0\n0,2,4\n0,0,1\n", "dense", "once"),
        (",a,b,c\na,4,-5,0\nb,-5,2,2\nc,0,2,1\n", "dense", "once, and both"),
        (written(scipy.io.mmwrite, scipy.sparse.coo_array(Q)), "mtx", "once, and both"),
        (written(np.save, Q), "npy", "once, and both"),
        (written(scipy.sparse.save_npz, scipy.sparse.csr_array(Q)), "npz", "once, and both"),
        (written(scipy.io.savemat, {"Q": Q * 1.0}), "mat", "once, and both"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 8 else "",
)
def test_each_format_gives_the_same_function(read, content, format, convention):
    found = read(content)
    assert found.format == format and f"counts {convention}" in found.notes[0]
    assert found.is_maximum == (format == "orlib")
    np.testing.assert_array_equal((found.matrix + found.matrix.T).toarray(), 2 * Q)


def test_the_user_may_choose(read):
    assert read("2\n" + LIST + "1 1\n1 1 9\n", instance=2).matrix.toarray().tolist() == [[9]]
    np.testing.assert_array_equal(read(LIST, off_diagonal="once").matrix.toarray(), np.triu(Q))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LIST[:-6], "cut short"),
        ("2\n" + LIST, "promises 2 instances"),
        ("1\n" + LIST[:-6], "promises 5 entries"),
        ("2 1\n0 1 5\n", "variable 0 is not a whole number from 1 to 2"),
        ("p qubo 0 2 0 1\n1 2 5\n", "from 0 to 1"),
        ("1 1 4\n1 2 -5\n2 2 1\n", "could be a matrix or a list"),
        ("1 1 4 5\n1 2 -5 6\n", "expected a square matrix"),
        ("n/a,2,0,7\n2,10,4,0\n0,4,4,6\n7,0,6,2\n", "no number in its first row"),
        ("2000000000 0\n", "over the limit"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(FormatError, match=cause):
        read(content)


def test_the_reader_of_graphs_points_to_the_command(tmp_path):
    (path := tmp_path / "file").write_text(LIST)
    with pytest.raises(FormatError, match="jaxsdp qubo"):
        read_graph(path)
    path.write_text("6,2,0,1\n2,10,4,0\n0,4,4,6\n1,0,6,2\n")
    assert "jaxsdp qubo" in read_graph(path).notes[0]
