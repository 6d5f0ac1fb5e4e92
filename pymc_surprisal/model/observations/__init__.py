"""What gets one score, and from which density: each observed variable, in parts."""
