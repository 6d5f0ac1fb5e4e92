"""From a fit to the graph of each observation's log-density."""
