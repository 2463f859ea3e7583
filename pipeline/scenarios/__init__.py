"""A plan in its scenarios, and in simulated courses."""
