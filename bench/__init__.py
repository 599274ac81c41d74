"""Benchmarks: jaxsdp against its targets, and beside the other solvers found on this machine."""
