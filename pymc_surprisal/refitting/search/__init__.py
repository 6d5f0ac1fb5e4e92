"""The search for the outliers that hide each other."""
