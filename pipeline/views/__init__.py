"""What Python shows of cases, plans and cohorts: Matplotlib plots, and HTML for notebooks."""
