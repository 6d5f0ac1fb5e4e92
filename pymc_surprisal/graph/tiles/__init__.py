"""Evaluate a log-density graph for any chosen observations and draws.

A compiled PyTensor function computes every observation at once. Here the graph is instead read
backwards from the observations that are wanted, so that a tile of a few observations by all draws
stays in cache, terms that depend only on the data or only on the draw are computed once, and
usually nothing has to be compiled. What cannot be read that way is left to PyTensor, draw by draw.

Given a survey of the graph's shapes and constants, ``compiled`` takes PyTensor's share,
``planner`` turns the rest by ``rules`` into ``steps``, and ``program`` runs them.
"""
