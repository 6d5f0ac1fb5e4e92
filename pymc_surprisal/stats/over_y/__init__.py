"""Sums and integrals over y: what the model itself expects of each observation."""
