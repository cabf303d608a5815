"""The loop that runs every searching method.

``driver.py`` takes a run to its end. It repeats the iteration of ``iteration.py``, which pairs a
direction rule (``rule.py``) with a line search (``searches/``), until ``stopping.py`` gives a
reason to stop. A claim of convergence then goes to ``verdict.py``.
"""
