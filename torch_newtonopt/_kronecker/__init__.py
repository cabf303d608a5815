"""KroneckerAdam, the optimizer for small batches. It has no line search and needs no closure."""
