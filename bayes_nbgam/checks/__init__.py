"""Whether a model suits its data: residuals, basis size, predictive checks and LOO."""
