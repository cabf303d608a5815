"""The Gauss–Newton model of a loss, for ``LevenbergMarquardt`` and ``uncertainty``.

``squares/`` finds the squared terms in the graph of a loss, and ``jacobians/`` has the routes to a
term's Jacobian. ``router`` picks the routes, and ``assembly`` follows them to a ``Linearization``.
``model`` hands that to one of the ``solvers/``. ``linearizer`` does all this for a running method.
"""
