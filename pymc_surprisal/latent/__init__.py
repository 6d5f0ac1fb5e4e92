"""Effects that belong to one observation or group: find them, and integrate them out."""
