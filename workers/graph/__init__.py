"""Where work runs: in one task, or spread over the workers by beams."""
