"""The graph of each observation's log-density."""
