"""Second derivatives of the user's code: Hessians and Hessian-vector products."""
