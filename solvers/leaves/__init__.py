"""Where an MLC's leaves stand."""
