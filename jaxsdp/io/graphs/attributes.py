"""The edge lists of networkx, whose lines end with a dictionary such as {'weight': 2}."""

import ast
import functools
import re

from jaxsdp.io.text import HEADER_BYTES, Text, quote

_FIRST = re.compile(rb"(?m)\A(?:\s*#.*\n)*\s*[^#\s].*?([ \t,;|])\{(?:['\"].*)?\}[ \t]*(?:#.*)?$")
_DICTIONARY = re.compile(rb"(?m)\{.*\}(?=[ \t]*(?:#.*)?$)")
# NumPy 2 prints its numbers as np.float64(2.5).
_NUMPY = re.compile(rb"np\.\w+\(([^()]*)\)")
_TUPLE = re.compile(rb"\([^()\n\"]*\)")
# Python's parser is not made for long or deeply nested input.
_LONGEST = 10_000


def has_dictionaries(text: Text) -> bool:
    return b"}" in text.raw[:HEADER_BYTES] and _FIRST.match(text.raw[:HEADER_BYTES]) is not None


def to_columns(text: Text) -> list[str]:
    """Put each edge's weight, by default 1, in place of its dictionary. Returns notes."""
    ignored: set[str] = set()

    @functools.lru_cache(maxsize=2**12)
    def weight(dictionary: bytes) -> bytes | None:
        try:
            values = ast.literal_eval(dictionary.decode()) if len(dictionary) <= _LONGEST else None
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return None
        if not isinstance(values, dict):
            return None
        ignored.update(str(name) for name in values if name != "weight")
        return b"".join(str(values.get("weight", 1)).encode(errors="replace").split()) or None

    def replaced(found: re.Match[bytes]) -> bytes:
        if (value := weight(found[0])) is None:
            line = found.string.count(b"\n", 0, found.start()) + 1
            raise text.error(
                line, "this dictionary holds more than plain values; use write_weighted_edgelist"
            )
        return value

    raw = _NUMPY.sub(rb"\1", text.raw) if b"np." in text.raw else text.raw
    # Millions of edges mostly have a weight and nothing else, and need no parser.
    weights = raw.count(b"{'weight': ")
    if weights == raw.count(b":") and weights + raw.count(b"{}\n") == raw.count(b"}"):
        raw = raw.replace(b"{}\n", b"1\n").replace(b"{'weight': ", b"").replace(b"}", b"")
    raw = _DICTIONARY.sub(replaced, raw)
    if raw.startswith(b"("):  # the vertices of a grid are tuples, which hold spaces and commas
        raw = _TUPLE.sub(rb'"\g<0>"', raw)
    text.raw = raw
    return [f"attributes ignored: {quote(sorted(ignored))}"] if ignored else []
