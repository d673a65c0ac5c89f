"""The language of the kernels: Python functions that write LLVM's code as they run, once, on stand-ins for numbers.

Arithmetic on a `Value` adds an instruction. `loop`, `while_` and `when` add branches, while Python's own loops and
tests are resolved as the code is written. An array indexed by `Lanes` gives a vector. No index is checked.
docs/contributing.md#changing-a-kernel has an example.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

from llvmlite import binding, ir

PROCESSOR = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten())
BYTES = 64 if "+avx512f" in FEATURES else 32
INT, INDEX, DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
# Of the function that is being written: its `builder`, the type `real`, and the `lanes` of a vector of those.
now = SimpleNamespace()


def _operator(on_integers: str, on_reals: str = "", *test: str) -> Callable[["Value", Any], "Value"]:
    def apply(left: "Value", right: Any) -> "Value":
        flags = {"flags": ["contract"]} if not test and not left.is_integer else {}
        operation = getattr(now.builder, on_integers if left.is_integer else on_reals)
        return Value(operation(*test, left.code, left.like(right).code, **flags))

    return apply


class Value:
    """A number or a vector. The right side of an operator takes the type of the left."""

    def __init__(self, code: Any) -> None:
        self.code, self.lanes = code, getattr(code.type, "count", 0)
        self.item = code.type.element if self.lanes else code.type
        self.is_integer = isinstance(self.item, ir.IntType)

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __radd__, __rmul__, __floordiv__, __truediv__ = __add__, __mul__, _operator("sdiv"), _operator("", "fdiv")
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(_operator, ("and_", "or_", "xor", "shl", "lshr"))
    __lt__, __gt__, __ge__ = (_operator("icmp_signed", "fcmp_ordered", test) for test in ("<", ">", ">="))

    def __bool__(self) -> bool:
        raise TypeError("Python cannot test a value that exists only when the kernel runs: use `when` or `where`")

    def __eq__(self, other: object) -> bool:
        raise TypeError("values compare only by <, > and >=")

    def like(self, other: Any) -> "Value":
        """A value, a Python number or a tuple of them in this type. It is repeated to fill the lanes."""
        if not isinstance(other, Value):
            items = other if isinstance(other, tuple) else (other,)
            return Value(self.code.type(list(items) * (self.lanes // len(items)) if self.lanes else other))
        return other.to(self.item).repeated(self.lanes)

    def to(self, item: Any) -> "Value":
        """In another type. A real cannot become an integer, and an integer that is widened must not be negative."""
        if not self.is_integer:
            cast = "fpext" if item == DOUBLE else "fptrunc"
        elif isinstance(item, ir.IntType):
            cast = "trunc" if item.width < self.item.width else "zext"
        else:
            cast = "sitofp"
        return Value(getattr(now.builder, cast)(self.code, ir.VectorType(item, self.lanes) if self.lanes else item))

    def viewed(self, kind: Any) -> "Value":
        """The same bits as another type."""
        return Value(now.builder.bitcast(self.code, kind))

    def repeated(self, lanes: int) -> "Value":
        if lanes == self.lanes:
            return self
        vector = self if self.lanes else self.viewed(ir.VectorType(self.item, 1))
        return vector.picked(lane % vector.lanes for lane in range(lanes))

    def picked(self, lanes: Iterable[int], second: "Value | None" = None) -> "Value":
        """These lanes. Those of a `second` vector follow this one's."""
        order = list(lanes)
        mask = ir.VectorType(INDEX, len(order))(order)
        return Value(now.builder.shuffle_vector(self.code, (self if second is None else second).code, mask))

    def doubled(self) -> "Value":
        """Each lane twice: a real factor for complex numbers."""
        return self.picked(lane // 2 for lane in range(2 * self.lanes))

    def swapped(self) -> "Value":
        """Complex numbers with their real and imaginary parts exchanged."""
        return self.picked(lane ^ 1 for lane in range(self.lanes))

    def paired(self) -> "Value":
        """The sums of neighbouring lanes."""
        return self.picked(range(0, self.lanes, 2)) + self.picked(range(1, self.lanes, 2))

    def total(self) -> "Value":
        return self.paired().total() if self.lanes > 1 else self.viewed(self.item)

    def where(self, test: "Value", otherwise: Any) -> "Value":
        return Value(now.builder.select(test.code, self.code, self.like(otherwise).code))

    def apply(self, name: str, *others: Any) -> "Value":
        """One of LLVM's functions of reals."""
        return call(f"llvm.{name}.{_suffix(self.code.type)}", self.code.type, self, *map(self.like, others))

    def plus(self, other: "Value", factor: Any) -> "Value":
        """self + other × factor, in one instruction."""
        return other.apply("fmuladd", factor, self)


class Int(Value):
    """As an annotation, an argument of 64 bits."""


class Real(Value):
    """As an annotation, an argument in double precision."""


def integer(number: Any) -> Value:
    return number if isinstance(number, Value) else Value(INT(number))


def zeros(lanes: int, item: Any = None) -> Value:
    return Value(ir.VectorType(item or now.real, lanes)(None))


def call(name: str, result: Any, *values: Value) -> Value:
    module, kind = now.builder.module, ir.FunctionType(result, [each.code.type for each in values])
    function = module.globals.get(name) or ir.Function(module, kind, name)
    return Value(now.builder.call(function, [each.code for each in values]))


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}" if isinstance(kind, ir.VectorType) else kind.intrinsic_name


class Lanes(NamedTuple):
    """So many entries from `start` on. Those outside a `mask` are read as zeros, and not written.

    With a mask, they may lie a `step` apart.
    """

    start: Any
    size: int
    mask: Value | None = None
    step: Value | None = None

    def moved(self, shift: Any) -> "Lanes":
        return self._replace(start=self.start + shift)


class Reals:
    """A contiguous array in the working precision, indexed as if flat. Its subclasses hold other entries."""

    item: Any = None
    width = 1

    def __init__(self, address: Any, header: "Ints | None" = None) -> None:
        self.item, self._header = self.item or now.real, header
        self.code = now.builder.inttoptr(address.code, self.item.as_pointer()) if address.is_integer else address.code

    @classmethod
    def of_object(cls, address: Value) -> Self:
        """The argument that is a NumPy array, whose data, rank and shape follow Python's own header."""
        header = Ints(address + object.__basicsize__)
        return cls(header[0], header)

    @property
    def address(self) -> Value:
        return Value(now.builder.ptrtoint(self.code, INT))

    def shape(self, axis: int = 0) -> Value:
        assert self._header
        return Ints(self._header[2])[axis]

    def __add__(self, step: Any) -> Self:
        return type(self)(Value(now.builder.gep(self.code, [(integer(step) * self.width).code])))

    def __getitem__(self, at: Any) -> Value:
        pointer, kind, mask = self._place(at)
        if mask is not None:
            name = f"load.{_suffix(kind)}.p0" if at.step is None else f"gather.{_suffix(kind)}.v{kind.count}p0"
            return call(f"llvm.masked.{name}", kind, pointer, Value(INDEX(4)), mask, Value(kind(None)))
        return Value(now.builder.load(pointer.code, align=4))

    def __setitem__(self, at: Any, value: Any) -> None:
        pointer, kind, mask = self._place(at)
        value = Value(kind(None)).like(value)
        if mask is not None:
            name = f"store.{_suffix(kind)}.p0" if at.step is None else f"scatter.{_suffix(kind)}.v{kind.count}p0"
            call(f"llvm.masked.{name}", ir.VoidType(), value, pointer, Value(INDEX(4)), mask)
        else:
            now.builder.store(value.code, pointer.code, align=4)

    def prefetch(self, at: Any) -> None:
        """Ask for an entry to be brought into the second cache. It may lie outside the array."""
        pointer = Value((self + at).code).viewed(ir.IntType(8).as_pointer())
        call("llvm.prefetch.p0", ir.VoidType(), pointer, *(Value(INDEX(number)) for number in (0, 2, 1)))

    def _place(self, at: Any) -> tuple[Value, Any, Value | None]:
        start, size, mask, step = at if isinstance(at, Lanes) else Lanes(at, 1)
        kind = ir.VectorType(self.item, size * self.width) if isinstance(at, Lanes) or self.width > 1 else self.item
        pointer = Value((self + start).code).viewed(kind.as_pointer())
        if step is not None:
            lane, item = zeros(kind.count, INT).like(tuple(range(kind.count))), 8 if self.item == DOUBLE else 4
            offsets = (lane // self.width * step * self.width + (lane & self.width - 1)) * item
            pointers = ir.VectorType(self.item.as_pointer(), kind.count)
            pointer = Value(now.builder.inttoptr((offsets + (self + start).address).code, pointers))
        return pointer, kind, mask.doubled() if mask is not None and self.width > 1 else mask


class Modes(Reals):
    """Complex entries. In a vector, real and imaginary parts alternate."""

    width = 2


class Doubles(Reals):
    item = DOUBLE


class Ints(Reals):
    item = INT


class Indices(Reals):
    item = INDEX


class Variable:
    """A `value` that may change in a loop or a branch."""

    def __init__(self, value: Value) -> None:
        with now.builder.goto_entry_block():
            self._slot = now.builder.alloca(value.code.type)
        self.value = value

    @property
    def value(self) -> Value:
        return Value(now.builder.load(self._slot))

    @value.setter
    def value(self, value: Value) -> None:
        now.builder.store(value.code, self._slot)


def when(test: Value, likely: bool | None = None) -> Any:
    return now.builder.if_then(test.code, likely)


def while_(test: Callable[[], Value]) -> Iterator[None]:
    head, body, after = (now.builder.append_basic_block() for _ in range(3))
    now.builder.branch(head)
    now.builder.position_at_end(head)
    now.builder.cbranch(test().code, body, after)
    now.builder.position_at_end(body)
    yield
    now.builder.branch(head)
    now.builder.position_at_end(after)


def loop(start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
    counter = Variable(integer(start))
    for _ in while_(lambda: counter.value < stop):
        yield counter.value
        counter.value += step


def first_lanes(count: Value, size: int) -> Value:
    """A mask."""
    return zeros(size, INDEX).like(tuple(range(size))) < count


def vectors(start: Any, stop: Value, size: int = 0) -> Iterator[Lanes]:
    """A loop over whole vectors, and then the rest under a mask. Some processors are slow with masks."""
    size = size or now.lanes
    rest = stop - ((stop - start) & (size - 1))
    for at in loop(start, rest, size):
        yield Lanes(at, size)
    with when(rest < stop):
        yield Lanes(rest, size, first_lanes(stop - rest, size))


def share(part: Value, parts: Value, count: Value) -> tuple[Value, Value]:
    """Where one of so many even parts of a range starts and stops."""
    return count * part // parts, count * (part + 1) // parts
