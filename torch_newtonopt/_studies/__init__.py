"""Multi-start studies: one method, run from many starting points, and the statistics of the runs.

``multistart.py`` is the entry. It builds the loss and the starts (``problems/``), runs them in
batches (``running/``), keeps a checkpoint (``storage/``), and returns a ``Study`` (``results/``).
"""
