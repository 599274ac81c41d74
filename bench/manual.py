"""Run the benchmarks that the README and the manual quote, and write their tables into them.

    python -m bench.manual [WORD ...]

Each table stands between `<!-- bench ARGUMENTS -->` and `<!-- end -->`, and is what `python -m bench
ARGUMENTS` prints. With words, only the tables whose arguments hold one of them are renewed. Run nothing else
meanwhile.
"""

import re
import shlex
import subprocess
import sys

from bench.process import ROOT

_BLOCK = re.compile(r"<!-- bench (.+?) -->\n(?s:.*?)<!-- end -->")


def as_tables(output: str) -> str:
    """Each table under its title and the version of JAX, without the targets."""
    version = re.search(r"\bjax (\S+),", output)
    tables = re.findall(r"(?m)^## (.+)\n\n((?:\|.*\n)+)", output)
    if version is None or not tables:
        raise SystemExit(f"the benchmark printed no table:\n{output}")
    text = "\n".join(f"*{title}. JAX {version[1]}.*\n\n{rows}" for title, rows in tables)
    return re.sub(r" +\|", " |", re.sub("-{4,}", "---", text))


def main(words: list[str]) -> None:
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        for block in _BLOCK.finditer(page.read_text()):
            if words and not any(word in block[1] for word in words):
                continue
            command = [sys.executable, "-m", "bench", *shlex.split(block[1])]
            run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
            print(run.stdout, flush=True)
            if run.returncode not in (0, 1) or "Traceback" in run.stderr:  # a missed target gives 1
                raise SystemExit(f"bench {block[1]} failed\n{run.stderr}")
            renewed = f"<!-- bench {block[1]} -->\n{as_tables(run.stdout)}\n<!-- end -->"
            page.write_text(page.read_text().replace(block[0], renewed))


if __name__ == "__main__":
    main(sys.argv[1:])
