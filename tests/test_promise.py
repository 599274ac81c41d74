"""What has been released keeps working. `stored/public.txt` may gain lines, but never lose or change one.

`python -m tests.test_promise` prints the lines that it lacks.
"""

import argparse
import dataclasses
import enum
import inspect

import jaxsdp
from jaxsdp.cli import main
from tests.conftest import ROOT

PINNED = set((ROOT / "tests" / "stored" / "public.txt").read_text().splitlines())
SOLVERS = ["ADMM", "ConicDescent", "FrankWolfe", "InteriorPoint", "LowRank", "MirrorProx", "SketchyCGAL"]
# The classes whose constructors are public, and those of which only some members are.
BUILT = [*SOLVERS, "Ball", "Interval", "JaxSDP", "LeastSquares", "Loss"]
READ = {
    **{name: [] for name in (*BUILT, "FormatError")},
    **{name: ["init", "solution", "step"] for name in SOLVERS},
    "Graph": ["adjacency", "edges", "format", "labels", "notes", "vertices"],
    "Problem": ["n"],
}


def arguments(name, function):
    """A line for each, so that adding one changes no other."""
    yield name
    given = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(given):
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({'*' if each.kind == each.KEYWORD_ONLY else place}: {each.name}{default})"


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    if kind.__name__ in BUILT:
        yield from arguments(name, kind)
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in READ.get(kind.__name__, [*fields, *dir(kind)]):
        value = getattr(kind, member, None)
        if member.startswith("_") or (
            hasattr(tuple, member) and member not in getattr(kind, "_fields", fields)
        ):
            continue
        yield from arguments(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]


def names(prefix, module):
    for short in module.__all__:
        name, value = f"{prefix}.{short}", getattr(module, short)
        yield name
        if inspect.ismodule(value):
            yield from names(short, value)
        else:
            yield from members(name, value) if inspect.isclass(value) else arguments(name, value)


def flags():
    (commands,) = (each for each in main._parser()._actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            name = f"$ {command} {(action.option_strings or [action.metavar])[-1]}"
            yield f"{name}={action.default}"
            yield from (f"{name} {choice}" for choice in action.choices or ())


def surface():
    return {*names("jaxsdp", jaxsdp), *names("cvxpy", jaxsdp.cvxpy), *flags()}


def test_nothing_that_was_promised_is_gone_or_changed():
    assert not PINNED - surface()


def test_everything_public_is_pinned():
    assert not surface() - PINNED


if __name__ == "__main__":
    print(*sorted(surface() - PINNED), sep="\n")
