import bz2
import gzip
import lzma
import struct
import sys
import zipfile
import zlib

import numpy as np
import pytest

from jaxsdp import io
from jaxsdp.io import source

HUGE = 10**12
CLAIMS = {
    "gset.graph": f"{HUGE} 1\n1 2 1\n",
    "metis.graph": f"{HUGE} 1\n2\n1\n",
    "dimacs.graph": f"p edge {HUGE} 1\ne 1 2\n",
    "mtx.graph": f"%%MatrixMarket matrix coordinate pattern general\n{HUGE} {HUGE} 1\n1 2\n",
    "cnf.formula": f"p cnf {HUGE} 1\n1 2 0\n",
    "wcnf.formula": f"h 1 {HUGE} 0\n",
    "qaplib.qap": f"{HUGE}\n1 2\n",
    "tsplib.qap": f"DIMENSION: {HUGE}\nEDGE_WEIGHT_TYPE: EUC_2D\n",
    "constraints.sdpa": f"{HUGE}\n1\n2\n1\n",
    "blocks.sdpa": f"1\n{HUGE}\n2\n1\n",
    "order.sdpa": f"1\n1\n{HUGE}\n1\n1 1 1 1 1\n",
}
CAPPED = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from jaxsdp import io
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        getattr(io, "read_" + path.suffix[1:])(path)
    except io.FormatError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_huge_claims_and_archives_are_refused_in_little_memory(python, saved, tmp_path):
    for name, content in CLAIMS.items():
        saved(content, name)
    block = b"1" * 2**22
    for module in (gzip, bz2, lzma):
        saved(module.compress(block) * (100 if module is gzip else 1000), f"{module.__name__}.graph")
    with (tmp_path / "shape.graph").open("wb") as file:
        np.savez(file, format="coo", shape=[HUGE, HUGE], data=[1], row=[0], col=[1])
    with zipfile.ZipFile(tmp_path / "zip.graph", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", block * 40)
    packer = zlib.compressobj()
    first, again = (packer.compress(block) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    stream = first + again * 100
    saved(b"MATLAB 5.0".ljust(126) + b"IM" + struct.pack("<II", 15, len(stream)) + stream, "mat.graph")

    run = python("-c", CAPPED, tmp_path, OPENBLAS_NUM_THREADS="1")
    assert run.returncode == 0, run.stderr
    assert sum("--no-limits" in line for line in run.stdout.splitlines()) == len(CLAIMS) + 6, run.stdout


def test_limits_can_be_lifted(saved, monkeypatch):
    monkeypatch.setattr(source, "_ALWAYS_UNPACKED", 1000)
    for read, content in (
        (io.read_formula, "p cnf 200000000 1\n1 2 0\n"),
        (io.read_graph, bz2.compress(b"2 1\n1 2 1" + b" " * 10**5)),
    ):
        with pytest.raises(io.FormatError, match="limits=False"):
            read(saved(content))
        assert read(saved(content), limits=False).format in ("cnf", "gset")


def test_millions_of_vertices_are_within_the_limits(saved):
    assert io.read_graph(saved("8000000 1\n1 8000000 1\n")).vertices == 8_000_000
