"""Tools that know nothing of models or surprisals: checks, labels and parallel work."""
