"""The `jaxsdp` command."""
