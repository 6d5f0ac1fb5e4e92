"""The scores Dataset: its settings, its flags, its layout and its files."""
