"""Computes the ``[m, n]`` Jacobian ``J`` of a loss's residuals from the autograd graph of one call.

A *route* is one way to compute the Jacobian of one term of the loss. The plain routes take a
backward pass for each row or column. The fast route takes one pass for many rows, as per-sample
gradients do, and gets each layer's part of a row as a sum of outer products ``δ ⊗ a``.

Routes, and the choice among them:

- ``routes``    a term as a ``Block``, and the routes. Start reading there.
- ``choice``    which routes to try for a term, and in which order
- ``work``      what a route costs
- ``passes``    rows, columns and products of ``J`` by plain autograd

Planning the fast route, once for each structure of the graph:

- ``colours``   which residuals may share a backward pass
- ``layers``    the factors ``δ`` and ``a`` of each kind of operation
- ``owners``    which residual each row of those factors belongs to
- ``places``    where a weight's values sit in the flat vector of parameters
- ``chain``     how a weight that is computed from the parameters passes its factors on to them
- ``sites``     the search of the graph for weights, which uses the four files above

Running it, at each iteration:

- ``by_rows``   the backward pass that collects the factors
- ``uses``      the factors of one weight, and how to multiply them out into rows of ``J``
- ``factored``  a large ``J`` that stays in factors, with its products ``J v`` and ``Jᵀu``
- ``scaled``    the part of such a ``J`` that a computed weight scales entry by entry
- ``layout``    which parameters form each layer of such a ``J``
"""
