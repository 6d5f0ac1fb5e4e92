"""Cut work into tasks, and run them on threads or a cluster."""
