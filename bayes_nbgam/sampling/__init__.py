"""Compiling a graph, running NUTS on it, and judging the chains."""
