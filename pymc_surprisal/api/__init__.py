"""The public functions, each in a file of its name. The plots are in ``plots``."""
