"""The ways to solve ``(JᵀJ + E) v = b`` for a diagonal ``E``, and the choice among them."""
