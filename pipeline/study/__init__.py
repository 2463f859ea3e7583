"""From a job and a case to a study: checking, beams, sizes and warnings."""
