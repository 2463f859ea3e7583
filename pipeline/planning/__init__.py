"""The planning loop on a run: its bounds, its controls and its model, and the assessment of the plan."""
