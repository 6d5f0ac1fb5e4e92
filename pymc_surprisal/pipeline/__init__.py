"""Take each observed variable from its log-density to its surprisals."""
