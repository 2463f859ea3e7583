"""What a dose achieves: DVHs, and the verdict on goals and limits."""
