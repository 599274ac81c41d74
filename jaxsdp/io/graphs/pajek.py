"""Pajek's .net: `*Vertices n`, perhaps a line for each, and then sections of edges, counted from 1.

networkx's reader is not used. It fails if the vertices have no lines, and skips some sections in silence.
"""

import re

import numpy as np

from jaxsdp.io.graphs import edges, labels
from jaxsdp.io.text import HEADER_BYTES, Line, Text, quote
from jaxsdp.io.words import count, number
from jaxsdp.model.graph import Graph

_HEADER = re.compile(rb"(?im)^[ \t]*\*vertices[ \t]+\d")
_WORD = re.compile(r'"(.*?)"(?!\S)|(\S+)')
_ESCAPED = re.compile(r'\\(["\\])')
_OPTION = re.compile(r"(?i)(?!na$)[a-z]\w*")
_COMMENT = re.compile(r"[#%].*")
_PAIRS = ("*edges", "*arcs")
_LISTS = ("*edgeslist", "*arcslist")


def has_header(text: Text) -> bool:
    return _HEADER.search(text.raw, 0, HEADER_BYTES) is not None


def read(text: Text, merge: str | None) -> Graph:
    n = 0
    section = ""
    names: dict[int, str] = {}
    listed: list[tuple[int, int, float, int]] = []

    def vertex(line: Line, word: str) -> int:
        if not 1 <= (found := count(word) or 0) <= n:
            raise text.error(line.number, f"vertex {quote([word])} is not a whole number from 1 to {n:,}")
        return found - 1

    for at, content in enumerate(text.raw.decode().split("\n"), 1):
        if section in (*_PAIRS, *_LISTS):  # elsewhere a label may hold these signs
            content = _COMMENT.sub("", content)
        words = [_ESCAPED.sub(r"\1", quoted) or plain for quoted, plain in _WORD.findall(content)]
        line = Line(at, words, 0)
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            section = words[0].lower()
            if section == "*vertices" and not n:
                n = count([*words, ""][1]) or 0
                edges.check_vertices(text, line, n)
            elif section not in (*_PAIRS, *_LISTS) and (n or section != "*network"):
                raise text.error(
                    at, f"the Pajek section {quote(words[:1])} is not read; keep one network's edges"
                )
        elif section == "*vertices":
            names[vertex(line, words[0])] = words[:2][-1]
        elif section in _LISTS:
            listed += [(vertex(line, words[0]), vertex(line, word), 1, at) for word in words[1:]]
        elif section in _PAIRS:
            if len(words) < 2:
                raise text.unexpected(line, "from to [weight]")
            # Drawing options, such as "c Blue", may stand in place of the weight.
            weight = number(words[2]) if len(words) > 2 else 1
            if weight is None and len(words) > 3 and _OPTION.fullmatch(words[2]):
                weight = 1
            if weight is None or not np.isfinite(weight):
                raise text.error(at, f"weight {quote(words[2:3])} is not a finite number")
            listed.append((vertex(line, words[0]), vertex(line, words[1]), weight, at))
    if not n:
        raise text.error(None, "there is no line '*Vertices n'")

    found_labels, rows = np.arange(1, n + 1), np.arange(n)
    if len(set(names.values())) == n:
        found_labels, rows = labels.of_names(text.source, [names[k] for k in range(n)])
    heads, tails, weights, _ = np.array(listed, float).reshape(-1, 4).T
    entries = rows[heads.astype(int)], rows[tails.astype(int)], weights
    graph = edges.join(text, n, entries, merge, lambda k: Line(listed[k][3], [], 0), found_labels)
    return edges.noted(graph, *labels.notes(found_labels))
