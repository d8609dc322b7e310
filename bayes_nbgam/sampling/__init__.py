"""Compiling a graph, and running NUTS on it."""
