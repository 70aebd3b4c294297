"""A standalone graph: one ONNX file that goes from frames to positions and bits, and needs nothing of geoframe.

This file holds its metadata and runs it. It needs no torch. `export.to_onnx` writes it.
"""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from runtime.backends.onnx_session import open_session, outputs_of
from runtime.common.arrays import Array
from runtime.errors import GeoframeError, InputError
from runtime.models.folder import PRECISIONS, WEIGHTS, Model
from runtime.scene import Scene

FORMAT_VERSION = 1
#: The largest batch in the `trtexec` command. The evidence of one frame of `paper` takes tens of megabytes.
_TRTEXEC_BATCH = 16


def knows_gain(model: Model) -> bool:
    """Whether the graph takes a frame's level to follow the path-loss law. `Receiver` does the same by default."""
    return not model.architecture.self_normalising


def metadata_for(model: Model, precision: str) -> dict[str, str]:
    """What the file says of itself. ONNX's metadata is all text."""
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "model_hash": model.files[WEIGHTS],
        "precision": precision,
        "scene": json.dumps(model.scene.settings()),
    }
    if knows_gain(model):
        metadata["level_range"] = json.dumps(model.level_range)
    return metadata


def trtexec_command(path: Path, scene: Scene) -> str:
    """The shell command that builds an engine from the file, with the settings that geoframe's own builder uses."""
    frame = "x".join(map(str, (*scene.frame_shape, 2)))
    words = [
        "trtexec",
        f"--onnx={path}",
        f"--saveEngine={path}.engine",
        "--stronglyTyped",  # the precision is in the graph
        "--noTF32",
        f"--minShapes=frames:1x{frame}",
        f"--optShapes=frames:1x{frame}",
        f"--maxShapes=frames:{_TRTEXEC_BATCH}x{frame}",
    ]
    return shlex.join(words)


class StandaloneGraph:
    """A standalone graph on ONNX Runtime's CPU provider."""

    def __init__(self, content: bytes, threads: int) -> None:
        self._session = open_session(content, threads)
        self.metadata: dict[str, str] = self._session.get_modelmeta().custom_metadata_map

    def __call__(self, frames: Array) -> dict[str, Array]:
        """Its outputs by name, for complex frames (batch, symbols, antennas, pilots)."""
        parts = np.stack([frames.real, frames.imag], axis=-1).astype(np.float32)
        return outputs_of(self._session, {"frames": parts})


@dataclass(frozen=True)
class StandaloneFile:
    """A standalone graph that has been read from a file, and what its metadata says."""

    graph: StandaloneGraph
    precision: str
    #: The SHA-256 of the model's weights, as its manifest gives it.
    model_hash: str

    @classmethod
    def load(cls, path: Path, threads: int) -> "StandaloneFile":
        content = path.read_bytes()
        cure = "`python -m export.to_onnx --standalone FILE` writes one"
        try:
            graph = StandaloneGraph(content, threads)
        except GeoframeError:
            raise
        except Exception as error:  # ONNX Runtime raises classes of its own
            raise InputError(f"{path} is damaged, or is not an ONNX graph ({error}): {cure}") from error
        version = graph.metadata.get("format_version")
        if version not in (None, str(FORMAT_VERSION)):
            raise InputError(f"{path} has format_version {version}, but this release reads {FORMAT_VERSION}: upgrade")
        if version is None or graph.metadata.get("precision") not in PRECISIONS or "model_hash" not in graph.metadata:
            raise InputError(f"{path} is not a standalone graph, since it lacks the metadata of one: {cure}")
        return cls(graph, graph.metadata["precision"], graph.metadata["model_hash"])
