"""A training run's state in one safetensors file, so that a killed run resumes exactly."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from runtime.errors import InputError
from runtime.files import write_atomically

FORMAT_VERSION = 1


def _set_only(setting: Any) -> Any:
    """Without the fields that are None. A field added since a checkpoint was written is None by default."""
    return (
        {name: value for name, value in setting.items() if value is not None} if isinstance(setting, dict) else setting
    )


@dataclass(frozen=True)
class Checkpoint:
    step: int
    #: Everything that decides the run's result. A run resumes only under the same settings.
    settings: dict[str, Any]
    weights: dict[str, Tensor]
    optimiser: dict[str, Tensor]

    def save(self, path: Path) -> None:
        tensors = {
            f"{part}:{name}": value.detach().cpu().contiguous()
            for part in ("weights", "optimiser")
            for name, value in getattr(self, part).items()
        }
        header = {"format_version": FORMAT_VERSION, "step": self.step, "settings": self.settings}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, safetensors.torch.save(tensors, {"geoframe": json.dumps(header)}))

    @classmethod
    def load(cls, path: Path, settings: dict[str, Any]) -> "Checkpoint":
        parts: dict[str, dict[str, Tensor]] = {"weights": {}, "optimiser": {}}
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = json.loads(file.metadata()["geoframe"])
                version, step, stored = header["format_version"], header["step"], header["settings"]
                for key in file.keys() if version <= FORMAT_VERSION else ():
                    part, name = key.split(":")
                    parts[part][name] = file.get_tensor(key).clone()
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"checkpoint {path} is damaged ({error}): move it away to start again") from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"checkpoint {path} has format version {version}, newer than this release: upgrade geoframe"
            )
        ours = json.loads(json.dumps(settings))
        if changed := [key for key, value in ours.items() if _set_only(stored.get(key)) != _set_only(value)]:
            raise InputError(
                f"checkpoint {path} belongs to a run with another {' and '.join(changed)}: "
                "repeat that run's options to resume it, or choose another --output"
            )
        return cls(step, settings, **parts)
