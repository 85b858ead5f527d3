"""Metadata values as the bytes that a GGUF file holds. A value that is only copied is never decoded."""

import struct
from dataclasses import dataclass
from typing import Any

_UINT32, _INT32, _FLOAT32, _BOOL, _STRING, _ARRAY = range(4, 10)
_FORMATS = {0: "B", 1: "b", 2: "H", 3: "h", _UINT32: "I", _INT32: "i", _FLOAT32: "f", _BOOL: "?"}
_FORMATS |= {10: "Q", 11: "q", 12: "d"}
_TYPES = {bool: _BOOL, int: _UINT32, float: _FLOAT32, str: _STRING}


@dataclass(frozen=True)
class Value:
    data: bytes
    """The number of its type, and then the value."""

    @classmethod
    def of(cls, value: Any) -> "Value":
        """An int becomes uint32, a list of them int32, and a float float32."""
        if isinstance(value, Value):
            return value
        if not isinstance(value, list):
            return cls(struct.pack("<I", _TYPES[type(value)]) + _packed(_TYPES[type(value)], [value]))
        kind = _INT32 if type(value[0]) is int else _TYPES[type(value[0])]
        return cls(struct.pack("<IIQ", _ARRAY, kind, len(value)) + _packed(kind, value))

    @classmethod
    def int32(cls, value: int) -> "Value":
        return cls(struct.pack("<Ii", _INT32, value))

    def decoded(self) -> Any:
        cursor = Cursor(self.data)
        return cursor.values(cursor.number("I"), 1)[0]


def packed_string(text: str) -> bytes:
    data = text.encode(errors="surrogateescape")
    return struct.pack("<Q", len(data)) + data


def _packed(kind: int, values: list[Any]) -> bytes:
    if kind == _STRING:
        return b"".join(map(packed_string, values))
    return struct.pack(f"<{len(values)}{_FORMATS[kind]}", *values)


class Cursor:
    """Reads a buffer from its start. Bytes that run out raise `struct.error`, and an unknown type `KeyError`."""

    def __init__(self, buffer: Any) -> None:
        self._buffer, self.position = buffer, 0

    def numbers(self, code: str, count: int) -> tuple[Any, ...]:
        return struct.unpack(f"<{count}{code}", self._take(count * struct.calcsize(f"<{code}")))

    def number(self, code: str) -> int:
        return self.numbers(code, 1)[0]

    def string(self) -> str:
        return self._take(int.from_bytes(self._take(8), "little")).decode(errors="surrogateescape")

    def values(self, kind: int, count: int) -> list[Any]:
        if kind == _STRING:
            return [self.string() for _ in range(count)]
        if kind == _ARRAY:
            return [self.values(self.number("I"), self.number("Q")) for _ in range(count)]
        return list(self.numbers(_FORMATS[kind], count))

    def value(self) -> Value:
        start = self.position
        self.values(self.number("I"), 1)
        return Value(self._buffer[start : self.position])

    def _take(self, count: int) -> bytes:
        start, self.position = self.position, self.position + count
        if self.position > len(self._buffer):
            raise struct.error("the buffer ends early")
        return self._buffer[start : self.position]
