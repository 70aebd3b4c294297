"""A plan file: a model's TensorRT engines, and a label that says what they were built from and for.

It is a safetensors file of bytes. A plan is a cache, so one of any other version is rebuilt or refused.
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
    """A plan cannot be used. The message follows its name."""


class GraphError(BackendError):
    """One of a model's graphs could not be built."""


@dataclass(frozen=True)
class Label:
    #: "tensorrt" or "tensorrt_rtx".
    library: str
    version: str
    #: The compute capability, as in "sm120".
    target: str
    #: TensorRT tunes a plan to one model of GPU. TensorRT-RTX does not, and leaves this empty.
    gpu: str
    precision: str
    #: Batches run from 1 to this.
    max_batch: int
    model_hash: str

    def __str__(self) -> str:
        return f"{self.library} {self.version}, {self.target}, {self.precision}, batch 1 to {self.max_batch}"


def graphs_of(model: Model, precision: str) -> dict[str, bytes]:
    """A folder that an earlier release exported has no separation, and loads without it."""
    names = ["network", *["fusion"] * (FUSION_WEIGHTS in model.files)]
    names += [name for name in ("separation", "confidence") if graph_name(name, precision) in model.files]
    return {name: model.read(graph_name(name, precision)) for name in names}


def model_hash(model: Model, precision: str) -> str:
    return sha256(model.files[WEIGHTS].encode() + b"".join(graphs_of(model, precision).values()))


@dataclass(frozen=True)
class Plan:
    label: Label
    #: By the names of the model's graphs.
    engines: dict[str, bytes]
    #: Why each graph that has no engine could not be built.
    failures: dict[str, str] = field(default_factory=dict)

    def engine(self, name: str) -> bytes:
        if name not in self.engines:
            cause = self.failures.get(name, "the plan does not hold it")
            flags = f"--precision {self.label.precision} --max-batch {self.label.max_batch}"
            raise GraphError(
                f"TensorRT has no engine for the graph {name}: {cause}. To try again, run "
                f"`python -m export.build_engine {flags}` on the model"
            )
        return self.engines[name]

    def _digest(self) -> str:
        return sha256(repr(self.label).encode() + b"".join(content for _, content in sorted(self.engines.items())))

    def save(self, path: PathLike) -> None:
        header = {"format_version": FORMAT_VERSION, "label": asdict(self.label), "sha256": self._digest()}
        header |= {"failures": self.failures} if self.failures else {}
        tensors = {name: np.frombuffer(content, np.uint8) for name, content in self.engines.items()}
        write_atomically(path, safetensors.numpy.save(tensors, {"geoframe": json.dumps(header)}))

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        if not Path(path).is_file():
            raise PlanError("is not a file")
        try:
            with safetensors.safe_open(path, "np") as file:
                header = json.loads(file.metadata()["geoframe"])
                if header["format_version"] != FORMAT_VERSION:
                    raise PlanError(
                        f"has plan format {header['format_version']}, and this release reads {FORMAT_VERSION}"
                    )
                engines = {name: file.get_tensor(name).tobytes() for name in file.keys()}  # noqa: SIM118
                plan = cls(Label(**header["label"]), engines, dict(header.get("failures", {})))
            if plan._digest() != header["sha256"]:
                raise PlanError("is damaged: it does not match its own hash")
        except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise PlanError(f"is cut short, damaged, or not written by export.build_engine ({error})") from error
        return plan

    def check_model(self, model: Model) -> None:
        if self.label.model_hash != model_hash(model, self.label.precision):
            raise PlanError(f"was built from another model than {model.folder}")

    def check(self, wanted: Label) -> None:
        """Refuse a plan that differs from `wanted` in anything but room for a larger batch."""
        if self.label.max_batch < wanted.max_batch:
            raise PlanError(f"takes batches up to {self.label.max_batch}, but max_batch is {wanted.max_batch}")
        for name in (each.name for each in fields(Label)):
            ours, theirs = getattr(self.label, name), getattr(wanted, name)
            if ours != theirs and name != "max_batch":
                raise PlanError(f"was built for {name} {ours}, not {theirs}")
