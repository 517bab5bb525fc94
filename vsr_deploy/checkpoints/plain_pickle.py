"""Reads a pickle as plain data. It imports and calls nothing, so no file can make it run code.

Python's own unpickler can be limited in what it imports, but not in the memory or the time that a small file costs it.
"""

import pickletools
from dataclasses import dataclass
from typing import IO, Any

MOST_OPCODES = 2_000_000  # a tensor takes about 35, and an optimiser stores three more for each

_LITERALS = {
    *("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT"),
    *("BINUNICODE", "SHORT_BINUNICODE", "BINSTRING", "SHORT_BINSTRING", "BINBYTES", "SHORT_BINBYTES"),
}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_SHORT_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_ORDERED_DICT = "collections.OrderedDict"


class ForeignObjectError(Exception):
    """The pickle names a class or a function that the caller didn't allow."""


@dataclass(frozen=True, eq=False)
class Name:
    """A class or a function that the pickle would import."""

    path: str


@dataclass(frozen=True, eq=False)
class Call:
    """A call that the pickle would make."""

    function: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Reference:
    """What stands for data that is stored outside the pickle."""

    fields: tuple[Any, ...]


def _as_tuple(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, tuple):
        raise ValueError("its pickle is malformed")
    return value


def _set_item(target: dict[Any, Any], key: Any, value: Any) -> None:
    """Other keys never lead to weights, and a nest of tuples can take for ever to hash."""
    if isinstance(key, str | int):
        target[key] = value


def _ordered_dict(pairs: list[list[Any]] | None = None) -> dict[Any, Any]:
    """Python 2 gave the items as an argument. They are used up, so that a file can't have them copied many times."""
    entries: dict[Any, Any] = {}
    for key, value in pairs or ():
        _set_item(entries, key, value)
    if pairs:
        pairs.clear()
    return entries


class _Machine:
    def __init__(self, allowed: frozenset[str], references: list[Reference]) -> None:
        self.allowed = allowed | {_ORDERED_DICT}
        self.references = references
        self.stack: list[Any] = []
        self.marks: list[int] = []
        self.memo: dict[int, Any] = {}

    def step(self, opcode: str, argument: Any) -> None:
        stack = self.stack
        match opcode:
            case _ if opcode in _LITERALS:
                stack.append(argument)
            case _ if opcode in _CONSTANTS:
                stack.append(_CONSTANTS[opcode])
            case _ if opcode in _SHORT_TUPLES:
                stack.append(tuple(self._pop(_SHORT_TUPLES[opcode])))
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                self.marks.append(len(stack))
            case "TUPLE":
                stack.append(tuple(self._pop_to_mark()))
            case "EMPTY_LIST" | "EMPTY_SET":  # nothing reads a set, so a list can stand for it
                stack.append([])
            case "APPEND":
                self._append(self._pop(1))
            case "APPENDS" | "ADDITEMS":
                self._append(self._pop_to_mark())
            case "EMPTY_DICT":
                stack.append({})
            case "SETITEM":
                self._set_items(self._pop(2))
            case "SETITEMS":
                self._set_items(self._pop_to_mark())
            case "BINPUT" | "LONG_BINPUT":
                self.memo[argument] = stack[-1]
            case "MEMOIZE":
                self.memo[len(self.memo)] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(self.memo[argument])
            case "GLOBAL" | "INST":
                stack.append(self._name(argument.split(" ")))
            case "STACK_GLOBAL":
                stack.append(self._name(self._pop(2)))
            case "REDUCE":
                stack.append(self._call(*self._pop(2)))
            case "BUILD":
                stack.pop()  # a state dict's attributes, which only hold its modules' versions
            case "BINPERSID":
                self.references.append(Reference(_as_tuple(stack.pop())))
                stack.append(self.references[-1])
            case _:
                raise ValueError(f"it uses the pickle opcode {opcode}")

    def _pop(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _pop_to_mark(self) -> list[Any]:
        return self._pop(len(self.stack) - self.marks.pop())

    def _append(self, items: list[Any]) -> None:
        self.stack[-1].extend(items)

    def _set_items(self, items: list[Any]) -> None:
        for key, value in zip(items[::2], items[1::2], strict=True):
            _set_item(self.stack[-1], key, value)

    def _name(self, parts: list[str]) -> Name:
        path = ".".join(parts)
        if path not in self.allowed:
            raise ForeignObjectError(path)
        return Name(path)

    def _call(self, function: Name, arguments: tuple[Any, ...]) -> Call | dict[Any, Any]:
        if function.path == _ORDERED_DICT:
            return _ordered_dict(*arguments)
        return Call(function.path, _as_tuple(arguments))


def read_pickle(
    file: IO[bytes], allowed: frozenset[str] = frozenset(), references: list[Reference] | None = None
) -> Any:
    """The next pickle in the file. `allowed` has the dotted paths that may appear in it, as a Name or a Call.

    Raises ForeignObjectError for any other, and ValueError for a damaged pickle. Each Reference is added to
    `references`.
    """
    machine = _Machine(allowed, [] if references is None else references)
    try:
        for count, (opcode, argument, _) in enumerate(pickletools.genops(file)):
            if count > MOST_OPCODES:
                raise ValueError("it holds too many objects")
            machine.step(opcode.name, argument)
        return machine.stack.pop()
    except (LookupError, TypeError, AttributeError, OverflowError):
        raise ValueError("its pickle is malformed") from None
