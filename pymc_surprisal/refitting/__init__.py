"""Sample a model again without some of its observations, and search for the ones to leave out."""
