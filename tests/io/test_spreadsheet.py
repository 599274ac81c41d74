import csv
import re

import numpy as np
import pytest

from jaxsdp.io import spreadsheet


def shown(cell):
    """The value of a formula that only joins strings."""
    string = r'"((?:[^"]|"")*)"'
    assert re.fullmatch(f"={string}(&{string})*", cell)
    parts = [part.replace('""', '"') for part in re.findall(string, cell)]
    assert max(map(len, parts)) <= 255
    return "".join(parts)


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "1-2", "=1+1", "+1", "-x", "@a", 'a","b', '"&A1&"', "Zoë", "x" * 600],
        range(10**17, 10**17 + 70_000),
    ],
)
def test_labels_stay_text_and_numbers_stay_numbers(tmp_path, labels):
    sides = np.arange(len(labels)) % 2 == 0
    spreadsheet.write(tmp_path / "out.csv", {"vertex": np.array(labels), "side": sides}, "vertex")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["\ufeffvertex", "side"]
    assert [shown(label) for label, _ in rows] == list(map(str, labels))
    assert [int(side) for _, side in rows] == sides.tolist()
