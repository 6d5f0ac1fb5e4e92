"""From a PyMC model and its posterior to each observation's log-density."""
