"""Linear algebra over the leading axis of starts."""
