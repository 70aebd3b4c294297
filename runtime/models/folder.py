"""A model folder: a versioned manifest, and the files whose hashes it holds."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import safetensors.numpy

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.errors import ModelError
from runtime.files import PathLike, sha256, write_atomically
from runtime.models.architecture import ARCHITECTURES, Architecture, Scaler, Site
from runtime.scene import Scene

#: Version 2 adds a site's network. A GeoFrameNet is still written as version 1.
FORMAT_VERSION = 2
MANIFEST = "manifest.json"
WEIGHTS = "weights.safetensors"
FUSION_WEIGHTS = "fusion.safetensors"
GOLDEN = "golden.safetensors"
SITE_OUTPUTS = ["position", "weights", "places", "deviation"]
PRECISIONS = ("fp32", "fp16")
SHIPPED = Path(__file__).parent


def graph_name(network: str, precision: str) -> str:
    """The ONNX file of "network", "fusion" (CFGC-Net), "separation", or a site's "confidence"."""
    return f"{network}.{precision}.onnx"


@dataclass(frozen=True)
class Model:
    folder: Path
    scene: Scene
    architecture: Architecture
    scaler: Scaler
    #: The least and greatest frame RMS in training.
    level_range: tuple[float, float]
    #: For each trained part, the command and the seed.
    training: dict[str, Any]
    #: File name to SHA-256.
    files: dict[str, str] = field(default_factory=dict)
    #: Set for a network trained on a survey, which has no use for the architecture, the scaler and the levels.
    site: Site | None = None

    @classmethod
    def of_site(
        cls, folder: Path, scene: Scene, site: Site, training: dict[str, Any], files: dict[str, str]
    ) -> "Model":
        return cls(folder, scene, ARCHITECTURES["edge"], Scaler((0, 0), (1, 1)), (0, math.inf), training, files, site)

    @classmethod
    def open(cls, model: PathLike) -> "Model":
        """Open a shipped model by name, or a folder, and check every file in it."""
        folder = SHIPPED / model if isinstance(model, str) and model in ARCHITECTURES else Path(model)
        if not (folder / MANIFEST).is_file():
            raise ModelError(
                f"'{model}' is not a model: it is not a shipped one ({', '.join(ARCHITECTURES)}), "
                f"nor a folder with a {MANIFEST}"
            )
        try:
            opened = cls._parse(folder, json.loads((folder / MANIFEST).read_bytes()))
        except ModelError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ModelError(f"{folder / MANIFEST} is damaged: {cause}") from error
        for name in {WEIGHTS, *opened.files}:
            opened.read(name)
        return opened

    @classmethod
    def _parse(cls, folder: Path, manifest: dict[str, Any]) -> "Model":
        if manifest["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"{folder} has model format version {manifest['format_version']}, which is newer than this "
                f"release reads ({FORMAT_VERSION}): upgrade geoframe"
            )
        if any(Path(name).name != name for name in manifest["files"]):
            raise ValueError("it lists a file outside the folder")
        scene, training, files = Scene(**manifest["scene"]), dict(manifest["training"]), dict(manifest["files"])
        if "site" in manifest:
            return cls.of_site(folder, scene, Site(**manifest["site"]), training, files)
        scaler = Scaler(tuple(manifest["scaler"]["mean"]), tuple(manifest["scaler"]["deviation"]))
        low, high = manifest["level_range"]
        numbers = (*scaler.mean, *scaler.deviation, low, high)
        if len(numbers) != 6 or not all(map(is_finite_number, numbers)) or min(numbers[2:]) <= 0:
            raise ValueError("the scaler and the level range must be finite, with positive deviations and levels")
        architecture = Architecture(**manifest["architecture"])
        sizes = (architecture.channels, architecture.blocks, architecture.candidates)
        if not all(type(size) is int and size > 0 for size in sizes) or architecture.channels % 16:
            raise ValueError(f"{architecture} is not a network")
        return cls(folder, scene, architecture, scaler, (low, high), training, files)

    def lacks(self, name: str) -> ModelError:
        """The error for a file that was never made, with the command that makes it."""
        trainer = "train.fusion" if name.startswith("fusion") and FUSION_WEIGHTS not in self.files else None
        cure = f"run `python -m {trainer or 'export.to_onnx'} --model {self.folder}`"
        return ModelError(f"model {self.folder} has no {name}: {'train it again' if name == WEIGHTS else cure}")

    def read(self, name: str) -> bytes:
        """A file's content, checked against the manifest."""
        if name not in self.files:
            raise self.lacks(name)
        try:
            content = (self.folder / name).read_bytes()
        except OSError as error:
            raise ModelError(f"model {self.folder} is damaged: cannot read {name} ({error.strerror})") from error
        if sha256(content) != self.files[name]:
            raise ModelError(f"model {self.folder} is damaged: {name} does not match the hash in its manifest")
        return content

    def tensors(self, name: str = WEIGHTS) -> dict[str, Array]:
        return safetensors.numpy.load(self.read(name))

    def save(self, contents: dict[str, bytes]) -> "Model":
        """Write files into the folder, and then the manifest that vouches for them.

        New weights make what was derived from the old ones stale, so the manifest forgets it.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        stale = {*contents, *(self.files if WEIGHTS in contents else ())}
        if FUSION_WEIGHTS in contents:
            stale |= {GOLDEN, *(graph_name("fusion", precision) for precision in PRECISIONS)}
        if kept := {name: digest for name, digest in self.files.items() if name not in stale}:
            replace(self, files=kept)._write_manifest()  # a kill part-way leaves a folder that still opens
        for name, content in contents.items():
            write_atomically(self.folder / name, content)
        saved = replace(self, files=kept | {name: sha256(content) for name, content in contents.items()})
        saved._write_manifest()
        return saved

    def _write_manifest(self) -> None:
        manifest = (
            {"format_version": FORMAT_VERSION if self.site else 1} | asdict(self) | {"scene": self.scene.settings()}
        )
        for unused in ("folder", *(("architecture", "scaler", "level_range") if self.site else ("site",))):
            del manifest[unused]
        write_atomically(self.folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")
