"""Integrals of prior times likelihood over a random effect."""
