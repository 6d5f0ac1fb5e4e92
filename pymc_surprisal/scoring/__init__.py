"""The calls that take a model through all the stages."""
