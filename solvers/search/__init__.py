"""Global searches: over a box of angles, and over sets of beams."""
