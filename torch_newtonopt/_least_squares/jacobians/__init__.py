"""The routes to the Jacobian of a loss's residuals, and the forms in which it is kept."""
