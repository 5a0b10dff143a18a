"""Running work away from the process that answers requests."""
