"""What a method works with: its run, its progress, and the plan that it leaves."""
