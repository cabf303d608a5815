"""How the starts run: the plan, the chunks, the workers, and resuming."""
