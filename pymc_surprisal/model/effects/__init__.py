"""Random effects: find those of one observation or group, integrate them out, or score them."""
