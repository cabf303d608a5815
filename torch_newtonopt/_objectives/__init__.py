"""Objectives: the only code that calls the user's closure or function."""
