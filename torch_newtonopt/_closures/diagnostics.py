"""What the steps so far have shown about the user's code."""

from dataclasses import dataclass


@dataclass
class Diagnostics:
    """Findings that last from step to step. The field names are part of the stored format."""

    exact: bool | None = None  # whether autograd's second derivatives hold; None until tried
    audited: bool = False  # whether the closure has been watched for clipping
    clips: bool = False  # whether the closure was seen to change the gradients
    compiled: bool = False  # whether it has called a compiled module
    projects: bool = False  # whether it has changed the weights itself
    single: bool | None = None  # whether it takes float64 weights through float32; None until seen
