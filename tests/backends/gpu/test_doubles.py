"""The host code can call only what the doubles offer. Here all that they offer is held to the installed APIs."""

import ast
import enum
import importlib.metadata
import inspect
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from runtime.backends.gpu.installation import import_onnxruntime
from tests.doubles import cupy, device, onnxruntime, tensorrt
from tests.support.common import python

#: Made by the library and never by a caller, or with no signature to read.
NOT_CONSTRUCTED = {
    "ndarray",
    "PinnedMemoryPool",
    "IBuilderConfig",
    "RawKernel",
    "Graph",
    "IOBinding",
    "ILayer",
    "ITimingCache",
    "IExecutionContext",
    "ICudaEngine",
}


def members(double):
    names = double.__members__ if isinstance(double, enum.EnumMeta) else vars(double)
    return {
        name: getattr(double, name) for name in names if not name.startswith("_") or name in ("__init__", "__call__")
    }


def real_parameters(function):
    """For each overload, (name, whether it is required), from the signature or else the docstring."""
    try:
        found = [
            p
            for p in inspect.signature(function).parameters.values()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        if [p for p in found if p.name != "self"] or "self" not in (function.__doc__ or ""):
            return [[(p.name, p.default is p.empty) for p in found if p.name != "self"]]
    except ValueError:
        pass
    overloads = []
    for text in re.findall(r"^(?:\d\. )?[\w.]+\((.*)\)(?: -> .*)?$", function.__doc__, re.MULTILINE):
        parts = [part.strip() for part in re.sub(r"\[[^\]]*\]+|<[^>]*>|\([^)]*\)", "", text).split(",")]
        named = [part for part in parts if part and not part.startswith(("self", "*"))]
        overloads.append([(re.split("[:=]", part)[0].split()[-1], "=" not in part) for part in named])
    return overloads


def agrees(double, overload):
    ours = [p for p in inspect.signature(double).parameters.values() if p.name != "self"]
    by_position, names = [p.name for p in ours if p.kind != p.KEYWORD_ONLY], [name for name, _ in overload]
    leading = all(
        theirs == name or re.fullmatch(r"arg\d", theirs) for name, theirs in zip(by_position, names, strict=False)
    )
    complete = not any(required for _, required in overload[len(by_position) :])
    return leading and complete and len(ours) <= len(names) and all(p.name in names for p in ours[len(by_position) :])


def mismatches(double, real, path, parameters=real_parameters, skipped=()):
    for name, ours in members(double).items():
        if name in skipped or (name == "__init__" and path.split(".")[-1] in NOT_CONSTRUCTED):
            continue
        if (theirs := getattr(real, name, None)) is None:
            yield f"{path}.{name} does not exist"
        elif isinstance(ours, type | SimpleNamespace):
            yield from mismatches(ours, theirs, f"{path}.{name}", parameters, skipped)
        elif inspect.isfunction(ours):
            overloads = parameters(real if name == "__init__" and path.endswith("RawModule") else theirs)
            if not any(agrees(ours, overload) for overload in overloads):
                yield f"{path}.{name} takes {overloads}"
        elif path.endswith("runtime") and ours != theirs:
            yield f"{path}.{name} is {theirs}"


def test_cupy():
    assert list(mismatches(cupy.CUPY, pytest.importorskip("cupy"), "cupy")) == []


def test_onnxruntime():
    assert list(mismatches(onnxruntime.OFFERED, import_onnxruntime(), "ort")) == []


def test_tensorrt_rtx():
    real = pytest.importorskip("tensorrt_rtx")
    assert list(mismatches(SimpleNamespace(**tensorrt.contents("tensorrt_rtx", "1.7")), real, "rtx")) == []


def from_stubs(body):
    """A namespace of a stub file's classes, with each function as its list of overloads."""
    found = {}
    for node in body:
        if isinstance(node, ast.ClassDef):
            found[node.name] = from_stubs(node.body)
        elif isinstance(node, ast.FunctionDef):
            names, optional = [each.arg for each in node.args.args[1:]], len(node.args.defaults)
            found.setdefault(node.name, []).append([(name, i < len(names) - optional) for i, name in enumerate(names)])
        elif isinstance(node, ast.AnnAssign):
            found[node.target.id] = True
    return SimpleNamespace(**found)


def test_tensorrt_10():
    try:
        path = importlib.metadata.distribution("tensorrt-stubs").locate_file("tensorrt_bindings/tensorrt.pyi")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs tensorrt-stubs")
    text = re.sub(
        r"(def add_\w+_nd|def \w+(?=\(.*\bin: ))\(.*\)", r"\1(self)", path.read_text()
    )  # invalid, and not ours
    double, real = SimpleNamespace(**tensorrt.contents("tensorrt", "10.13")), from_stubs(ast.parse(text).body)
    assert list(mismatches(double, real, "trt", lambda overloads: overloads, tensorrt.RTX_ONLY)) == []


@pytest.mark.parametrize("version", ["10.3", "11.4"])
def test_tensorrts_real_bindings(version):
    if not (folder := Path(sys.prefix, f"tensorrt-{version}")).is_dir():
        pytest.skip("needs the bindings that `make test` installs on x86-64, if this Python has them")
    found, *problems = python("-m", "tests.support.real_tensorrt", folder).stdout.decode().splitlines()
    assert (found[:4], problems) == (version, [])


def test_the_comparison_notices_a_wrong_double():
    wrong = SimpleNamespace(zeroes=None, clip=lambda low, a: None)
    assert [each.split()[1] for each in mismatches(wrong, np, "numpy")] == ["does", "takes"]


def test_the_doubles_defer_work_and_enforce_their_rules():
    with cupy.Stream(non_blocking=True) as stream:
        array = cupy.zeros((4,), np.float32)
    assert np.isnan(array.get()).all()  # read on another stream, too early
    stream.synchronize()
    assert not array.get().any()
    cupy.memcpyAsync(np.empty(4).ctypes.data, array.data.ptr, 16, 2, stream.ptr)
    with pytest.raises(device.Violation, match="not live pinned memory"):
        stream.synchronize()
