"""A run from start to end: the driver, the run folder, its heartbeat and status, and submission."""
