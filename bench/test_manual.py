import pytest

from bench import manual
from bench.report import Report


def test_the_manual_gets_the_tables_and_not_the_details_or_targets(capsys):
    print("A machine; Python 3.13.0, jax 0.12.2, numpy 2.5")
    report = Report()
    report.table("Each run", "run", "seconds", is_detail=True)
    report.row(1, 0.1)
    report.table("Speed", "graph", "seconds")
    report.row("G1", "-")
    report.target(False, "faster")
    expected = "*Speed. JAX 0.12.2.*\n\n| graph | seconds |\n| --- | --- |\n| G1 | - |\n"
    assert manual.as_tables(capsys.readouterr().out) == expected
    with pytest.raises(SystemExit, match="no table"):
        manual.as_tables("jax 0.12.2, and no data")
