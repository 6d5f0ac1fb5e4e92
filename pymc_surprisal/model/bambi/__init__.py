"""Read a Bambi model, and build it again on other rows."""
