"""Point models, and a forest on their residuals."""
