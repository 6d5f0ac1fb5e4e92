"""The scores as pictures, a file for each plot."""
