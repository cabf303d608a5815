"""Follows a Python number through the bytecode that a running function has yet to execute.

A statement *holds* the number if it is given it, or loads a *place* to which such a statement has
written. A place is a variable, an attribute's name, or a container such as a list or a dict. A
function of the user's stands for the containers that it names, as it may read or fill them.
"""

import dis
import inspect
import sys
from collections.abc import Hashable, Iterator, MutableMapping, MutableSequence, MutableSet
from contextlib import suppress
from enum import Enum, auto
from types import CodeType, FrameType, FunctionType
from typing import Any

import numpy as np

LIBRARIES = {"numpy", "torch", __name__.partition(".")[0], *sys.stdlib_module_names}

_CONTAINERS = MutableMapping, MutableSequence, MutableSet, np.ndarray
_FILLING = {"add", "append", "appendleft", "extend", "insert", "setdefault", "update"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR"}
_UNKNOWN = object()  # the value of a name that is not bound yet, or of a computed attribute

_Statement = list[dis.Instruction]


class Fate(Enum):
    """What a function does with a number."""

    DROPPED = auto()  # it is at most printed or stored
    RETURNED = auto()
    STEERS = auto()  # it reaches a condition or a call of `backward`


def fate_in(frame: FrameType, is_given: bool, shared: set[Hashable]) -> Fate:
    """Return what the rest of a running function does with the number.

    ``is_given`` says that the call which the function waits for returns the number. ``shared`` has
    the places that hold it and that other functions see too, and is extended in place.
    """
    fate, places = Fate.DROPPED, set(shared)
    for statement in _statements(frame.f_code):
        holds = is_given and statement[0].offset <= frame.f_lasti <= statement[-1].offset
        fills = any(i.opname == "STORE_SUBSCR" or _attribute(i) in _FILLING for i in statement)
        filled: set[Hashable] = set()
        for instruction, value, loaded in _loads(frame, statement):
            if isinstance(value, FunctionType) or (fills and isinstance(value, _CONTAINERS)):
                filled |= _containers_of(value)
            elif fills and value is _UNKNOWN and _attribute(instruction) is None:
                filled |= loaded  # it may be a container that the function has yet to make
            if instruction.offset <= frame.f_lasti:
                continue
            if not (holds := holds or not places.isdisjoint(loaded)):
                continue
            action = instruction.opname
            if ("JUMP" in action and "_IF_" in action) or _attribute(instruction) == "backward":
                return Fate.STEERS
            if action in ("RETURN_VALUE", "YIELD_VALUE"):
                fate, holds = Fate.RETURNED, False
            elif action.startswith("STORE") or action == "POP_TOP":
                places |= filled | _names(instruction)
                shared |= {place for place in filled if isinstance(place, int)}
                shared |= set() if "FAST" in action else _names(instruction)
    return fate


def _statements(code: CodeType) -> Iterator[_Statement]:
    """Yield the statements. Each one ends with the line on which it stores or drops a value."""
    lines = {at: line for start, end, line in code.co_lines() for at in range(start, end)}
    statement: _Statement = []
    last_line = None
    for instruction in dis.get_instructions(code):
        if last_line is not None and lines.get(instruction.offset) != last_line:
            yield statement
            statement, last_line = [], None
        statement.append(instruction)
        if instruction.opname.startswith(("STORE", "POP_TOP", "POP_JUMP", "RETURN")):
            last_line = lines.get(instruction.offset)
    yield statement


def _attribute(instruction: dis.Instruction) -> str | None:
    return instruction.argval if instruction.opname in _ATTRIBUTES else None


def _names(instruction: dis.Instruction) -> set[Hashable]:
    """Return the variables, or with a leading dot the attribute, that an instruction names."""
    if (attribute := _attribute(instruction)) is not None:
        return {f".{attribute}"}
    operand = None if "CONST" in instruction.opname else instruction.argval
    operands = operand if isinstance(operand, tuple) else (operand,)
    return {name for name in operands if isinstance(name, str)}


def _loads(
    frame: FrameType, statement: _Statement
) -> Iterator[tuple[dis.Instruction, Any, set[Hashable]]]:
    """Yield each instruction, with the present value that it loads and the places that it reads.

    The length of a container does not depend on the numbers in it, so ``len`` reads no place.
    """
    value: Any = None
    counted = False
    for instruction in statement:
        names = _names(instruction) if "LOAD" in instruction.opname else set()
        if names and (attribute := _attribute(instruction)) is not None:
            value = inspect.getattr_static(value, attribute, _UNKNOWN)
        elif names:
            # Later Pythons load two variables in one instruction, and a container is what matters.
            scopes = frame.f_locals, frame.f_globals, frame.f_builtins
            values = [next((s[str(n)] for s in scopes if n in s), _UNKNOWN) for n in names]
            counted, value = value is len, max(values, key=lambda v: isinstance(v, _CONTAINERS))
        elif instruction.opname != "PUSH_NULL":
            value = None
        is_length = counted and isinstance(value, _CONTAINERS)
        yield instruction, value, set() if is_length else names | _containers_of(value)


def _containers_of(value: Any) -> set[Hashable]:
    """Return the identity of a container, or those of the containers that a function names."""
    named = [value]
    if isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in LIBRARIES:
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # the cell is still empty
                named.append(cell.cell_contents)
    return {id(item) for item in named if isinstance(item, _CONTAINERS)}
