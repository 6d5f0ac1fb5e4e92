"""Evaluate a log-density graph for any chosen observations and draws.

A compiled PyTensor function computes every observation at once. Here the graph is instead read
backwards from the observations that are wanted, and run in NumPy for a *tile* of a few observations
by all draws. Terms that depend only on the data, or only on the draw, are computed once.

``vectorize_graph`` over blocks of draws has a like throughput, and is not used for two other
reasons. It has to be compiled for each model, which takes longer than most scores do. And it cannot
change one observation's value or random effect while the others stay as they are, which the
integrals over y and over effects both need. Every plan is checked against PyTensor's own values.

``fallback_compiled`` picks out the operations that have no rule, which run one draw at a time,
compiled or by ``fallback_numpy``. ``planner`` turns the rest by ``rules`` into ``steps``, which
``builder`` makes and ``program`` runs.
"""
