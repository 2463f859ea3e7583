"""What the methods share: checking a job, getting beams, solving, correcting the dose, and steering toward goals."""
