"""The scores as DataFrames."""
