"""From pointwise log-densities to surprisals, by a reduction over the draws."""
