"""A plan file: a model's TensorRT engines, and a label that says what they were built from and for.

It is a safetensors file with a tensor of bytes for each engine. A plan is a cache, so one of any other format version
is rebuilt or refused.
"""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from runtime.errors import BackendError
from runtime.files import PathLike, sha256, write_atomically
from runtime.models.folder import FUSION_WEIGHTS, WEIGHTS, Model, graph_name

FORMAT_VERSION = 1


class PlanError(BackendError):
    """A plan cannot be used. The message follows its name, as in "is damaged"."""


class GraphError(BackendError):
    """There is no engine for one of a model's graphs."""


@dataclass(frozen=True)
class Label:
    """What a plan was built with, from and for."""

    #: "tensorrt" or "tensorrt_rtx".
    library: str
    #: Of that library.
    version: str
    #: The compute capability, as in "sm120".
    target: str
    #: The GPU's name. TensorRT tunes a plan to one model of GPU. TensorRT-RTX does not, and leaves this empty.
    gpu: str
    precision: str
    #: Batches run from 1 to this.
    max_batch: int
    #: Of the model's weights and its graphs in this precision.
    model_hash: str

    def __str__(self) -> str:
        return f"{self.library} {self.version}, {self.target}, {self.precision}, batch 1 to {self.max_batch}"

    @property
    def how_to_rebuild(self) -> str:
        flags = f"--precision {self.precision} --max-batch {self.max_batch}"
        return f"To try again, run `python -m export.build_engine {flags}` on the model"


def graphs_of(model: Model, precision: str) -> dict[str, bytes]:
    """A model's ONNX graphs, by name. A folder that an earlier release exported may lack the last two."""
    names = ["network"]
    if FUSION_WEIGHTS in model.files:
        names.append("fusion")
    names += [name for name in ("separation", "confidence") if graph_name(name, precision) in model.files]
    return {name: model.read(graph_name(name, precision)) for name in names}


def model_hash(model: Model, precision: str) -> str:
    graphs = b"".join(graphs_of(model, precision).values())
    return sha256(model.files[WEIGHTS].encode() + graphs)


@dataclass(frozen=True)
class Plan:
    label: Label
    #: The serialised engines, by the names of the model's graphs.
    engines: dict[str, bytes]
    #: For each graph that was tried and has no engine, why: it could not be built, or it failed its self-test.
    failures: dict[str, str] = field(default_factory=dict)

    def engine(self, name: str) -> bytes:
        if name not in self.engines:
            cause = self.failures.get(name, "the plan does not hold it")
            raise GraphError(f"TensorRT has no engine for the graph {name}: {cause}. {self.label.how_to_rebuild}")
        return self.engines[name]

    def save(self, path: PathLike) -> None:
        header = {"format_version": FORMAT_VERSION, "label": asdict(self.label), "sha256": self._digest()}
        if self.failures:
            header["failures"] = self.failures
        tensors = {name: np.frombuffer(content, np.uint8) for name, content in self.engines.items()}
        write_atomically(path, safetensors.numpy.save(tensors, {"geoframe": json.dumps(header)}))

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        if not Path(path).is_file():
            raise PlanError("is not a file")
        try:
            with safetensors.safe_open(path, "np") as file:
                header = json.loads(file.metadata()["geoframe"])
                version = header["format_version"]
                if version != FORMAT_VERSION:
                    raise PlanError(f"has plan format {version}, and this release reads {FORMAT_VERSION}")
                names = file.keys()
                engines = {name: file.get_tensor(name).tobytes() for name in names}
            plan = cls(Label(**header["label"]), engines, dict(header.get("failures", {})))
            if plan._digest() != header["sha256"]:
                raise PlanError("is damaged: it does not match its own hash")
        except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise PlanError(f"is cut short, damaged, or not written by export.build_engine ({error})") from error
        return plan

    def _digest(self) -> str:
        engines = b"".join(self.engines[name] for name in sorted(self.engines))
        return sha256(repr(self.label).encode() + engines)

    def check_model(self, model: Model) -> None:
        """Refuse a plan of another model. This needs no GPU, so it can come before any other check."""
        if self.label.model_hash != model_hash(model, self.label.precision):
            raise PlanError(f"was built from another model than {model.folder}")

    def check(self, wanted: Label) -> None:
        """Refuse a plan that differs from `wanted` in anything but room for a larger batch."""
        if self.label.max_batch < wanted.max_batch:
            raise PlanError(f"takes batches up to {self.label.max_batch}, but max_batch is {wanted.max_batch}")
        for name in (each.name for each in fields(Label)):
            built_for = getattr(self.label, name)
            needed = getattr(wanted, name)
            if built_for != needed and name != "max_batch":
                raise PlanError(f"was built for {name} {built_for}, not {needed}")
