"""The statistics, on arrays. Nothing here imports PyMC."""
