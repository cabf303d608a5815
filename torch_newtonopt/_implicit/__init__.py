"""Gradients through a solution, by the implicit function theorem."""
