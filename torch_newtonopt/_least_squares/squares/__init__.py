"""Finds the squares in a scalar loss, by reading its autograd graph."""
