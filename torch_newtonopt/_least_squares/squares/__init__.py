"""Finds the residuals and weights of a Gauss–Newton matrix in the autograd graph of a scalar loss.

The user hands over only a loss, such as ``(model(x) - y).square().mean()``. This package recovers
its terms, each with residuals ``r`` and weights ``c``, so that the matrix is ``Σ c ∇r ∇rᵀ``.

- ``terms`` walks down from the loss and returns the terms. Start reading there.
- ``losses`` has the formula for each operation that ends the walk: powers, norms, likelihoods.
- ``products`` recognises squares that are written as products.
- ``nodes`` reads the kind, the operands and the shape of an autograd node.
"""
