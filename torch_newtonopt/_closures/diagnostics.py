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
    # "Single" means single precision, not one start: whether the code takes float64 weights through
    # float32. None until seen.
    single: bool | None = None
