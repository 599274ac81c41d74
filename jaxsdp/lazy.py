"""Names that load on first use, so that a command imports only what it runs."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def loader(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module's `__getattr__`. `homes` has, for each module of jaxsdp, the names that it gives."""
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    def load(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"jaxsdp.{home_of[name]}")
        return module if home_of[name] == name else getattr(module, name)

    return load
