"""Tells whether a number that the user's code reads into Python can steer its computation.

``.item()``, ``float()``, ``.tolist()`` and NumPy take a value out of torch. A trace shows neither
what Python does with it, nor the operations of a branch that was not taken. Compiled code would
follow the recorded branch everywhere. So such a read is trusted only if both of these hold:

1. The user's code makes no later operation that the results need, other than a backward pass.
2. In the bytecode that follows the read, the value reaches no condition, no ``backward`` and no
   returned tensor. This finds ``if x.item() > 3: loss = loss + penalty`` where it is not taken.

Logging the loss, or returning it as a float, passes both.
"""

import os
import sys
from collections.abc import Hashable, Iterable
from types import CodeType, FrameType

from .bytecode import LIBRARIES, Fate, fate_in
from .kinds import Untraceable
from .trace import Operation

_BACKWARD_PASSES = {("torch.autograd", "backward"), ("torch.autograd", "grad")}


class Reads:
    """Watches one call, which the function ``caller`` makes, for reads that can steer it."""

    def __init__(self, caller: CodeType) -> None:
        self._caller = caller
        self._steering = ""  # the file and line of a read that steers
        self._returned = ""  # those of a read whose value goes into what the user's code returns
        self._latest = ""  # those of the latest read
        # By their ids: the user's operations that came after a read, each with the place of that.
        self._later: dict[int, tuple[Operation, str]] = {}

    def note_read(self) -> None:
        """Note that the running code reads a value that depends on the parameters."""
        frames = self._users_frames()
        if not frames:
            # We read the loss ourselves, so what the user's code has returned is a tensor.
            self._steering = self._steering or self._returned
            return
        file = os.path.basename(frames[0].f_code.co_filename)
        self._latest = f"{file}, line {frames[0].f_lineno}"
        fate, shared = Fate.RETURNED, set[Hashable]()
        for frame in frames:
            fate = fate_in(frame, fate is Fate.RETURNED, shared)
            if fate is Fate.STEERS:
                self._steering = self._steering or self._latest
        if fate is Fate.RETURNED:
            self._returned = self._latest

    def note_operation(self, operation: Operation) -> None:
        if self._latest and self._users_frames():
            self._later[id(operation)] = operation, self._latest

    def check(self, needed: Iterable[Operation]) -> None:
        """Raise ``Untraceable`` if a read can steer a call whose results need these operations."""
        places = (self._later[id(op)][1] for op in needed if id(op) in self._later)
        if place := self._steering or next(places, ""):
            raise Untraceable(
                "it may branch on, or computes with, a number that depends on the parameters and "
                f"that .item(), float(), .tolist() or NumPy has read ({place}): branch on the "
                "tensor itself, and log after the last operation"
            )

    def _users_frames(self) -> list[FrameType]:
        """Return the user's running functions, innermost first, up to any backward pass."""
        frames: list[FrameType] = []
        frame: FrameType | None = sys._getframe()
        while frame is not None:
            module = frame.f_globals.get("__name__", "")
            if frame.f_code is self._caller or (module, frame.f_code.co_name) in _BACKWARD_PASSES:
                return frames
            if module.partition(".")[0] not in LIBRARIES:
                frames.append(frame)
            frame = frame.f_back
        return []  # the call is over, or this is a thread of autograd's
