import numpy as np
import pytest

from jaxsdp import io


def test_clauses_may_wrap_repeat_and_be_empty(saved):
    formula = io.read_formula(saved("c about\np cnf 4 4\n1\n-2 0 3 0\n2 2 -1 2 0\n0\n%\n0\n\n"))
    assert formula.clauses.tolist() == [[1, -2], [3, 3], [2, -1], [0, 0]]
    assert (formula.variables, formula.format, formula.weights.tolist()) == (4, "cnf", [1] * 4)


def test_a_zero_may_be_a_weight_or_an_end(saved):
    formula = io.read_formula(saved("p wcnf 2 5 9\n0 1 -1 0\n0 0\n0 2 0\n9 0\n-3 -2 1 0\n"))
    assert formula.clauses.tolist() == [[1, -1], [0, 0], [2, 2], [0, 0], [-2, 1]]
    assert formula.weights.tolist() == [0, 0, 0, np.inf, -3]


def test_without_a_header_the_name_or_the_format_decides(saved):
    assert io.read_formula(saved("3 2 0\n", "f.wcnf")).weights.tolist() == [3]
    assert io.read_formula(saved("3 2 0\n"), format="cnf").clauses.tolist() == [[3, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3 2 0\n", "line 1: .*--format"),
        ("p cnf 3 2\n1 0\n1 2 3 0\n", "line 3: this clause has more than two literals"),
        ("p cnf 3 2\n1 2 0\n", "line 1: the header promises 2 clauses"),
        ("p cnf 3 2\n1 2 0\n1 3", "line 3: the last clause does not end with 0"),
        ("p cnf 3 1\n1 -4 0\n", "line 2: literal '-4' is beyond 3"),
        ("p wcnf 3 1\n1 h 0\n", "line 2: literal 'h' is not a whole"),
        ("p wcnf 3 1\nnan 1 0\n", "line 2: the entry 'nan' is not a finite"),
        ("p edge 3 1\ne 1 2\n", "line 1: expected 'p cnf"),
    ],
)
def test_faults_name_the_line_and_the_cause(saved, content, message):
    with pytest.raises(io.FormatError, match=message):
        io.read_formula(saved(content))
