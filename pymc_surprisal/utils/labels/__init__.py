"""Users' arrays and keys, in any container, as labelled arrays."""
