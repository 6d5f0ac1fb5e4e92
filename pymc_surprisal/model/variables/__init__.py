"""A model's variables: which are observed, with what data and labels."""
