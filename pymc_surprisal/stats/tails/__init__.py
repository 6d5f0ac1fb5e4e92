"""From surprisals to tail probabilities."""
