"""Finds the residuals and weights of a Gauss–Newton matrix in the autograd graph of a scalar loss.

The user hands over only a loss, such as ``(model(x) - y).square().mean()``. This package recovers
its terms, each with residuals ``r`` and weights ``c``, so that the matrix is ``Σ c ∇r ∇rᵀ``.

- ``terms`` returns the terms. Start reading there.
- ``walk`` goes down from the loss to the first square on each path.
- ``losses`` has the formula for each operation that ends the walk: powers, norms, likelihoods.
- ``products`` recognises squares that are written as products, with the help of ``twins``.
- ``whitening`` turns a quadratic form into squares, once ``blocks`` has found its structure.
- ``kinks`` finds the smooth residual under ``abs``, ``relu`` and ``clamp``.
- ``nodes`` reads the kind, the operands and the shape of an autograd node.
"""
