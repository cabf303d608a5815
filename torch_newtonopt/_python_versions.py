"""What Python 3.10 lacks, and ``typing_extensions`` does not supply."""

import enum
import sys

__all__ = ["StrEnum", "add_note"]

if sys.version_info >= (3, 11):
    from enum import StrEnum
else:

    class StrEnum(str, enum.Enum):
        """An enumeration whose members are strings, and print as their values."""

        __str__ = str.__str__


def add_note(error: BaseException, note: str) -> None:
    """Add a line to what a traceback shows of ``error``.

    Python 3.10 prints no notes. There the line joins the message, unless the error has no message
    of its own, as a ``KeyError`` has only its key.
    """
    if sys.version_info >= (3, 11):
        error.add_note(note)
    elif isinstance(error, OSError) and error.strerror:
        error.strerror = f"{error.strerror} ({note})"
    elif error.args == (str(error),):
        error.args = (f"{error}\n{note}",)
    else:
        vars(error).setdefault("__notes__", []).append(note)
