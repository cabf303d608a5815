"""All that only Gauss–Newton needs: the squares of a loss, their Jacobian, and linear solvers."""
