import json

import jax
import pytest

from jaxsdp.cli import maxcut, runtime
from jaxsdp.cli.main import main
from tests.conftest import default_settings


@pytest.mark.parametrize(
    ("variable", "precision", "is_wide"),
    [(None, None, True), ("0", None, False), ("0", 64, True), ("1", 32, False)],
)
def test_the_flag_and_then_the_variable_set_the_precision(variable, precision, is_wide, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    if variable:
        monkeypatch.setenv("JAX_ENABLE_X64", variable)
    with default_settings():
        runtime.configure(precision)
        assert runtime.is_wide() == is_wide


def test_running_out_of_memory_is_one_line_and_exit_code_2(monkeypatch, capsys):
    monkeypatch.setattr(maxcut, "run", lambda _: jax.numpy.zeros(2**50, "int8").block_until_ready())
    assert main(["demo"]) == 2
    assert capsys.readouterr().err.startswith("jaxsdp: there is not enough memory")


@pytest.mark.parametrize(
    ("command", "text", "field", "value"),
    [
        ("maxcut", "2 1\n1 2 16777219\n", "cut", 16777219),
        ("maxsat", "p wcnf 2 3\n1000000001 1 0\n2 -1 0\n5 -2 1 0\n", "satisfied", 1000000006),
    ],
)
def test_32_bits_report_the_exact_weight_of_their_answer(command, text, field, value, tmp_path, capsys):
    path = tmp_path / "input"
    path.write_text(text)
    with default_settings():
        main([command, str(path), "--precision", "32", "--json", "--max-steps", "50"])
    assert json.loads(capsys.readouterr().out)[field] == value
