"""Runs the starts of a study.

``planning`` finds whether they can run as a batch, and how many fit in memory. ``schedule`` splits
them into chunks for the workers, and ``chunks`` runs one. ``resuming`` checks a checkpoint.
"""
