"""Tools for PyTensor graphs: rebuild one, or run it once without compiling."""
