"""Tools for PyTensor graphs: rewrite one, trace it, or evaluate part of it."""
