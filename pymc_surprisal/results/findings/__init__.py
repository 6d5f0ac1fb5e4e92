"""From scores to the rows of ``patterns``: what to test, and how to word what was found."""
