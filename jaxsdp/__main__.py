"""`python -m jaxsdp` is the `jaxsdp` command."""

from jaxsdp.cli.main import launch

launch()
