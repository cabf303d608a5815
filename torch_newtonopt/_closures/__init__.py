"""What it takes to call a ``torch.optim`` closure many times as one function of a flat vector."""
