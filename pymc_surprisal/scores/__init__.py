"""The scores Dataset: its settings, its flags and its layout."""
