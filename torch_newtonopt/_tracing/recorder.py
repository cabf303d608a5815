"""Records every ATen operation of one real call, forward and backward, as a ``Trace``.

``make_fx`` does that too, but takes as long as some hundred calls. This takes about five, so it can
run again whenever the data are rebound, and ``make_fx`` only sees what has to be compiled.

Each tensor is given a ``Value``. A tensor *varies* if it depends on the call's arguments. It is
*captured* if it comes from outside the call, and *frozen* if the trace keeps a copy of it.
"""

import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._devices import widest
from .._subclasses import as_plain
from .._torch_internals import DispatchMode
from . import kinds
from .kinds import Untraceable, aten
from .reads import Reads
from .safety import unsafe_operands
from .trace import Operation, Trace, Value, needed, values_in

P = ParamSpec("P")
T = TypeVar("T")

_MOST_OPERATIONS = 20_000
_AS_NUMBERS, _AS_TEXT = ("numpy", "tolist", "__array__", "__dlpack__"), ("__format__", "__repr__")
_thread = threading.local()


def is_recording() -> bool:
    return getattr(_thread, "recorder", None) is not None


def unrecorded(fn: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function of our own bookkeeping, so that its operations stay out of any trace."""

    @wraps(fn)
    def paused_call(*args: P.args, **kwargs: P.kwargs) -> T:
        recorder = getattr(_thread, "recorder", None)
        if recorder is None or recorder.paused:
            return fn(*args, **kwargs)
        recorder.paused = True
        try:
            return fn(*args, **kwargs)
        finally:
            recorder.paused = False

    return paused_call


class _ExitWatch(TorchFunctionMode):
    """Notices varying values that leave torch by a way that no operator shows, such as NumPy."""

    def __init__(self, recorder: "Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, recorder = getattr(func, "__name__", None), self._recorder
        if name in _AS_NUMBERS + _AS_TEXT and recorder.varies(args[0]):
            recorder.pure = False
            if name in _AS_NUMBERS and not recorder.paused:
                recorder.reads.note_read()
        return func(*args, **(kwargs or {}))


class Recorder(DispatchMode):
    """Records one call, without changing what it does. Use ``call`` once, and then ``trace``.

    ``parameters`` hold the pieces of the first argument, in order. With ``differentiable``, the
    trace is detached wherever the call was, so that autograd gives the same gradient on both.
    """

    supports_higher_order_operators = True  # so that they reach us, and are refused by name

    def __init__(
        self,
        arguments: Sequence[Tensor],
        parameters: Sequence[Tensor] = (),
        differentiable: bool = False,
    ) -> None:
        super().__init__()
        self.paused, self.refusal = False, ""
        self.pure = True  # it has read no value into Python, and changed no input
        self.reads = Reads(Recorder.call.__code__)
        self._differentiable = differentiable
        self._eps = 0.0  # of the coarsest dtype among the results
        self._operations: list[Operation] = []
        self._values: dict[int, Value] = {}
        self._alive: list[Tensor] = []  # so that no identity or address is used twice
        self._captured: dict[Value, Tensor] = {}
        self._numbers: dict[Value, tuple[float, torch.dtype]] = {}  # Python numbers, as inputs
        self._floats: list[tuple[float, Value]] = []  # the floats that Python has read
        self._guards: list[Value] = []
        self._layouts = [kinds.layout(argument) for argument in arguments]
        self._arguments = [self._name(argument) for argument in arguments]
        self._name_parameters(parameters)
        self._given = {value.storage for value in self._values.values()}  # never to be written
        self._varying = set(self._given)  # the storages that depend on the arguments

    def call(self, fn: Callable[[], T]) -> T:
        outer, _thread.recorder = getattr(_thread, "recorder", None), self
        try:
            with self, _ExitWatch(self):
                return fn()
        finally:
            _thread.recorder = outer

    def trace(self, results: Sequence[Tensor | float]) -> Trace:
        """Return the operations that lead to ``results``. A float must have come from a tensor."""
        if self.refusal:
            raise Untraceable(self.refusal)
        outputs = [self._value(r) if isinstance(r, Tensor) else self._origin_of(r) for r in results]
        if self._guards:
            outputs.append(self._add(aten.all.default, self._add(aten.stack.default, self._guards)))
        operations, read = needed(self._operations, outputs)
        self.reads.check(operations)
        captured = {value: tensor for value, tensor in self._captured.items() if value in read}
        numbers = [(v, *number) for v, number in self._numbers.items() if v in read]
        if numbers:  # they go into one more input, so that other numbers need no new code
            like, table = self._alive[0], Value(0)
            values = [number for _, number, _ in numbers]
            captured[table] = torch.tensor(values, dtype=widest(like), device=like.device)
            operations[:0] = [
                Operation(kinds.entry, (table, i, dtype), {}, [value])
                for i, (value, _, dtype) in enumerate(numbers)
            ]
        return Trace(
            operations,
            [*self._arguments, *captured],
            outputs,
            list(captured.values()),
            [*self._layouts, *map(kinds.layout, captured.values())],
            [not isinstance(result, Tensor) for result in results],
            bool(self._guards),
            self._eps,
        )

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused or self.refusal:
            return func(*args, **kwargs)
        try:
            kind = kinds.kind_of(func)
            operation = self._operation(kind, args, kwargs)
        except Exception as error:  # our notes must never make the call fail
            self.refusal = _cause(error, func)
            return func(*args, **kwargs)
        out = func(*args, **kwargs)
        try:
            self._note(kind, operation, args, out)
        except Exception as error:
            self.refusal = _cause(error, func)
        return out

    def _operation(self, kind: kinds.Kind, args: Any, kwargs: Any) -> Operation:
        """Return the operation that is about to run, with its operands but not yet its results."""
        if len(self._operations) > _MOST_OPERATIONS:
            raise Untraceable(f"it takes more than {_MOST_OPERATIONS} operations")
        if kind.name == "lift_fresh":  # a tensor from a list or an array, which may be changed next
            return Operation(aten.clone.default, [self._frozen(args[0])], {}, ())
        args = kinds.fixed_masks(kind, args, self._operand_varies)
        args = kinds.without_statistics(kind, args)
        written = [self._write(tensor) for tensor in kind.written(args, kwargs)]
        named = {name: self._as_values(item) for name, item in kwargs.items()}
        operands = [self._as_values(item) for item in args]
        unsafe = () if self._differentiable else unsafe_operands(kind, args)
        for (*outer, place), function, limits in unsafe:
            items = operands[outer[0]] if outer else operands
            if items[place].storage in self._varying:
                safe = Value(items[place].storage, items[place].size)
                self._record(Operation(function, [items[place], *limits], {}, [safe]))
                items[place] = safe
        return Operation(kind.function, operands, named, (), written)

    def _note(self, kind: kinds.Kind, operation: Operation, args: Any, out: Any) -> None:
        """Record an operation that has run and returned ``out``."""
        function, named, kwargs, _, written = operation
        operands = list(values_in((*named, *kwargs.values())))
        varies = any(value.storage in self._varying for value in operands)
        if kind.name == "detach":
            self._alive.append(out)
            self._values[id(out)] = self._value(args[0])
            return
        if kind.reads:
            self._read(kind, named, kwargs, out, varies)
            return
        parts = out if isinstance(out, list | tuple) else [out]
        if kind.name == "native_dropout":
            self._dropout(named[0], args, *parts)
            return
        if kind.freezes(args, varies):
            for part in parts:
                if written:
                    frozen = self._frozen(part)
                    self._record(Operation(aten.copy_.default, [named[0], frozen], {}, (), written))
                else:
                    self._constant(part)
            return
        lifts = kind.with_tensor and not self._differentiable
        if lifts and type(named[-1]) in (int, float) and kinds.is_single_or_double(out):
            number = Value(0)
            self._numbers[number] = named[-1], out.dtype
            function, named = kind.with_tensor, [*named[:-1], number]
        results = [self._name(part) if isinstance(part, Tensor) else None for part in parts]
        if varies:
            self._varying.update(written, (v.storage for v in results if v and v.storage))
        self._record(Operation(function, named, kwargs, results, written))

    def _dropout(self, values: Value, args: Any, out: Tensor, kept: Tensor) -> None:
        """Record a GPU's fused dropout as a product with a constant mask."""
        _, p, training = args
        gain = 1.0 if training is False else 1 / (1 - p) if p < 1 else 0.0
        mask = self._constant(kept)
        masked = self._add(aten.mul.Tensor, values, mask)
        result = self._name(out)
        self._record(Operation(aten.mul.Tensor, [masked, gain], {}, [result]))
        if values.storage in self._varying:
            self._varying.add(result.storage)

    def _read(self, kind: kinds.Kind, args: Any, kwargs: Any, out: Any, varies: bool) -> None:
        """Record that Python has read the value ``out`` from a tensor.

        A truth value or an integer may steer a branch, so it gets a guard, which checks that the
        same value would be read again. A float would never pass one, so it must steer nothing. It
        may be the loss that is returned.
        """
        self.pure = False
        if isinstance(out, float):
            self._floats.append((out, args[0]))
            if varies:
                self.reads.note_read()
        elif varies:
            self._guards.append(self._add(kinds.GUARDS[kind.name], out, *args, **kwargs))

    def _origin_of(self, number: float) -> Value:
        """Return the tensor from which Python has read ``number``."""
        for read, value in reversed(self._floats):
            if read == number:
                return value
        raise Untraceable("it returns a number that Python computed: return the loss as a tensor")

    def _record(self, operation: Operation) -> None:
        self._operations.append(operation)
        self.reads.note_operation(operation)

    def _add(self, function: Any, *args: Any, **kwargs: Any) -> Value:
        """Record an operation of our own, and return its result."""
        value = Value(0)
        self._record(Operation(function, args, kwargs, [value]))
        return value

    def _name_parameters(self, parameters: Sequence[Tensor]) -> None:
        """Record each parameter as a piece of the flat first argument."""
        first = 0
        for p in parameters:
            args = self._arguments[0], first, list(p.shape), list(p.stride())
            try:
                self._record(Operation(kinds.piece, args, {}, [self._name(p)]))
            except Untraceable as error:
                self.refusal = str(error)
            first += p.numel()

    def _name(self, tensor: Tensor) -> Value:
        """Give the tensor a new ``Value``, and return that."""
        self._eps = max(self._eps, kinds.checked_eps(tensor))
        self._alive.append(tensor)
        value = Value(tensor.untyped_storage().data_ptr(), tensor.numel())
        self._values[id(tensor)] = value
        return value

    def _as_values(self, item: Any) -> Any:
        """Return an operand with a ``Value`` in place of each tensor in it."""
        if not isinstance(item, Tensor):
            return [self._as_values(part) for part in item] if type(item) in (list, tuple) else item
        value = self._value(item)
        cut = self._differentiable and not (item.requires_grad and torch.is_grad_enabled())
        if cut and value.storage in self._varying:
            attached, value = value, Value(value.storage)
            self._record(Operation(Tensor.detach, [attached], {}, [value]))
        return value

    def _value(self, tensor: Tensor) -> Value:
        """Return the ``Value`` of a tensor. A tensor that is new to the call is captured."""
        if (value := self._values.get(id(tensor))) is not None:
            return value
        value = self._name(tensor)
        if value.storage and value.storage in self._varying:
            twin = next((t for t in self._alive[-2::-1] if kinds.same_view(t, tensor)), None)
            if twin is None:
                raise Untraceable("it reads a view of the parameters that was made beforehand")
            value = self._values[id(tensor)] = self._values[id(twin)]
        else:
            self._captured[value] = as_plain(tensor).detach()
        return value

    def varies(self, tensor: Tensor) -> bool:
        """Return whether the tensor's values depend on the arguments."""
        try:
            return tensor.untyped_storage().data_ptr() in self._varying
        except RuntimeError:  # it is wrapped by a transform of torch.func
            return True

    def _operand_varies(self, tensor: Tensor) -> bool:
        return self._value(tensor).storage in self._varying

    def _frozen(self, tensor: Tensor) -> Value:
        """Return a new input of the trace, which holds a copy of the tensor's present values."""
        value = Value(0, tensor.numel())
        self._captured[value] = as_plain(tensor).detach().clone()
        return value

    def _constant(self, tensor: Tensor) -> Value:
        """Name a result as a copy of a frozen input, which later operations may write to."""
        frozen, value = self._frozen(tensor), self._name(tensor)
        self._record(Operation(aten.clone.default, [frozen], {}, [value]))
        return value

    def _write(self, tensor: Tensor) -> int:
        """Prepare for a write to ``tensor``, and return the address of its storage.

        If the storage is captured, the trace writes to a copy, so that replays leave it alone.
        """
        storage = self._value(tensor).storage
        if storage and storage in self._given:
            raise Untraceable("it changes the parameters")
        for value in [value for value in self._captured if storage and value.storage == storage]:
            self.pure, frozen = False, self._frozen(self._captured.pop(value))
            self._operations.insert(0, Operation(aten.clone.default, [frozen], {}, [value]))
        return storage


def _cause(error: Exception, operator: Any) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    return f"{operator} cannot be recorded in it, as in forward-mode derivatives ({error})"
