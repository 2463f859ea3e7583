"""The dose over the anatomy: fixed planes, the slice viewer, and the difference of two plans."""
