"""``uncertainty``: the standard errors of fitted parameters.

``run`` reads the user's arguments, and ``estimate`` gives the covariance of each fit. Start there.

- ``squares`` gives the Jacobian of a sum of squares, and ``hessian`` the Hessian of any other loss.
- ``covariance`` inverts either, and ``probing`` compares it with real calls of the loss.
- ``freedom`` counts the degrees of freedom, and ``lengths`` finds residuals that hide some.
- ``errors`` has the result and its warnings, and ``refusals`` the exceptions.

These words recur. A *fit* is one row of a batch of parameter vectors. The *curvature* is the matrix
that is inverted: ``JᵀJ`` or the Hessian. Its *axes* are its eigenvectors, after the parameters have
been scaled to a unit diagonal, and each has the length at which ``dᵀ curvature d = 1``. A parameter
is *held* if a bound stops it, and *fixed* if its two bounds are equal. A curvature is *refuted* if
real calls contradict it.
"""
