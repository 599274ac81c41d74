"""Graphs: tables of edges, matrices, and the formats of libraries and benchmarks."""
