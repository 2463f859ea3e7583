"""What a plan is to achieve: the prescription, objectives, limits and goals, and the structures that they need."""
