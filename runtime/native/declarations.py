"""The kernels' structures are declared once, in C. This reads those declarations as ctypes structures."""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).with_name("src")
_PLAIN_TYPES = {"int": ctypes.c_int, "float": ctypes.c_float, "double": ctypes.c_double}
CStruct = Any  # a ctypes structure that is read from C, and so has no static type


@cache
def _code(file: str | None) -> str:
    """One source file, or with None all the headers, without comments."""
    paths = [SOURCE / file] if file else sorted(SOURCE.glob("*.h"))
    return re.sub(r"/\*.*?\*/", "", "".join(path.read_text() for path in paths), flags=re.DOTALL)


def constant(name: str) -> int:
    """A whole number that a header gives by `#define` or in an `enum`."""
    (value,) = re.findall(rf"(?:#define {name} |\b{name} = )(\d+)", _code(None))
    return int(value)


def _field(kind: str, declarator: str, file: str | None) -> tuple[str, Any]:
    name, *lengths = re.findall(r"\w+", declarator.replace("const ", ""))
    ctype: Any = ctypes.c_void_p if "*" in declarator else _PLAIN_TYPES.get(kind) or declared(kind, file)
    for length in reversed(lengths):
        ctype = ctype * (int(length) if length.isdecimal() else constant(length))
    return name, ctype


def declared(name: str, file: str | None = None) -> Any:
    """The structure of this name in a `.c` file, or else in a header. Every pointer is a plain address."""
    return _structure(name, file)


@cache
def _structure(name: str, file: str | None) -> Any:
    bodies = re.findall(rf"typedef struct \{{([^{{}}]*)\}} {name};", _code(file))
    if file and not bodies:
        return declared(name)
    (body,) = bodies
    fields = [
        _field(kind, declarator, file)
        for kind, declarators in re.findall(r"(?:const )?(\w+) ([^;]+);", body)
        for declarator in declarators.split(",")
    ]
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
