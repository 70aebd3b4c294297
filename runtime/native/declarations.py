"""Read the kernels' C declarations as ctypes structures, so that each structure is declared only once.

It reads only what our sources use: `typedef struct { ... } Name;`, whose members are ints, floats, doubles, pointers,
other such structures, or arrays of these.
"""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

SOURCE = Path(__file__).with_name("src")
#: A ctypes structure that mirrors one in C. Its fields are known only at run time, so it has no static type.
CStruct = Any
_PLAIN_TYPES = {"int": ctypes.c_int, "float": ctypes.c_float, "double": ctypes.c_double}


@cache
def _code(file: str | None) -> str:
    """One source file, or with None all the headers, without comments."""
    paths = [SOURCE / file] if file else sorted(SOURCE.glob("*.h"))
    text = "".join(path.read_text() for path in paths)
    return re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)


def constant(name: str) -> int:
    """A whole number that a header gives by `#define` or in an `enum`."""
    (value,) = re.findall(rf"(?:#define {name} |\b{name} = )(\d+)", _code(None))
    return int(value)


def declared(name: str, file: str | None = None) -> type[CStruct]:
    """The structure of this name in a `.c` file, or else in a header. Every pointer in it is a plain address."""
    return _structure(name, file)  # the cache must see both arguments, or one structure could get two classes


@cache
def _bodies(file: str | None) -> dict[str, str]:
    """The members of each structure in `_code(file)`, by its name."""
    return {name: body for body, name in re.findall(r"typedef struct \{([^{}]*)\} (\w+);", _code(file))}


@cache
def _structure(name: str, file: str | None) -> type[CStruct]:
    if file and name not in _bodies(file):
        return declared(name)
    body = _bodies(file)[name]
    fields = []
    for kind, declarators in re.findall(r"(?:const )?(\w+) ([^;]+);", body):
        fields += [_field(kind, declarator, file) for declarator in declarators.split(",")]
    # With no slots, a misspelt field is an error, and not a new attribute that C never sees.
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})


def _field(kind: str, declarator: str, file: str | None) -> tuple[str, Any]:
    """The name and the ctypes type of one member, such as `float` `*rows[PAD]`."""
    name, *lengths = re.findall(r"\w+", declarator.replace("const ", ""))
    ctype: Any
    if "*" in declarator:
        ctype = ctypes.c_void_p
    elif kind in _PLAIN_TYPES:
        ctype = _PLAIN_TYPES[kind]
    else:
        ctype = declared(kind, file)
    for length in reversed(lengths):
        ctype = ctype * (int(length) if length.isdecimal() else constant(length))
    return name, ctype
