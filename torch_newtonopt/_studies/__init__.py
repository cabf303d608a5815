"""Multi-start studies."""
