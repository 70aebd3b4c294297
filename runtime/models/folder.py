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

#: The newest version of the manifest. Version 2 adds a site's network. A GeoFrameNet is still written as version 1.
FORMAT_VERSION = 2
#: The file that describes the model, and holds the hash of each of the others.
MANIFEST = "manifest.json"
#: The weights of GeoFrameNet, or of a site's network.
WEIGHTS = "weights.safetensors"
#: The weights of CFGC-Net, which fuses several frames.
FUSION_WEIGHTS = "fusion.safetensors"
#: A few inputs with PyTorch's outputs for them, against which a backend tests itself.
GOLDEN = "golden.safetensors"
#: The names of the outputs of a site's network, in order.
SITE_OUTPUTS = ["position", "weights", "places", "deviation"]
#: The precisions in which a graph is exported.
PRECISIONS = ("fp32", "fp16")
#: The folder that holds the shipped models' folders.
SHIPPED = Path(__file__).parent
#: A GeoFrameNet's number of channels must be a multiple of this.
_CHANNEL_MULTIPLE = 16


def graph_name(network: str, precision: str) -> str:
    """The ONNX file of "network", "fusion" (CFGC-Net), "separation", or a site's "confidence"."""
    return f"{network}.{precision}.onnx"


def _parse_scaling(manifest: dict[str, Any]) -> tuple[Scaler, tuple[float, float]]:
    """A GeoFrameNet's scaler and level range, checked."""
    mean = tuple(manifest["scaler"]["mean"])
    deviation = tuple(manifest["scaler"]["deviation"])
    low, high = manifest["level_range"]
    numbers = (*mean, *deviation, low, high)
    are_three_pairs = len(numbers) == 6 and all(map(is_finite_number, numbers))
    if not are_three_pairs or min(numbers[2:]) <= 0:  # only the mean may be 0 or negative
        raise ValueError("the scaler and the level range must be finite, with positive deviations and levels")
    return Scaler(mean, deviation), (low, high)


def _parse_architecture(manifest: dict[str, Any]) -> Architecture:
    """A GeoFrameNet's architecture, checked."""
    architecture = Architecture(**manifest["architecture"])
    sizes = (architecture.channels, architecture.blocks, architecture.candidates)
    are_counts = all(type(size) is int and size > 0 for size in sizes)
    if not are_counts or architecture.channels % _CHANNEL_MULTIPLE != 0:
        raise ValueError(f"{architecture} is not a network")
    return architecture


@dataclass(frozen=True)
class Model:
    """A trained model: what its manifest says, and checked access to the files in its folder."""

    #: The folder that holds the manifest and the files.
    folder: Path
    #: The scene that it was trained for.
    scene: Scene
    #: The network's sizes and settings.
    architecture: Architecture
    #: How frames are standardised for the network.
    scaler: Scaler
    #: The least and greatest frame RMS in training.
    level_range: tuple[float, float]
    #: For each trained part, the command and the seed.
    training: dict[str, Any]
    #: Each file's SHA-256, by its name.
    files: dict[str, str] = field(default_factory=dict)
    #: Set for a network trained on a survey, which has no use for the architecture, the scaler and the levels.
    site: Site | None = None

    @classmethod
    def of_site(
        cls, folder: Path, scene: Scene, site: Site, training: dict[str, Any], files: dict[str, str]
    ) -> "Model":
        """A model for a site's network. The fields that only GeoFrameNet uses are given placeholders."""
        return cls(
            folder=folder,
            scene=scene,
            architecture=ARCHITECTURES["edge"],
            scaler=Scaler(mean=(0, 0), deviation=(1, 1)),
            level_range=(0, math.inf),
            training=training,
            files=files,
            site=site,
        )

    @classmethod
    def open(cls, model: PathLike) -> "Model":
        """Open a shipped model by name, or a folder, and check every file in it."""
        is_shipped = isinstance(model, str) and model in ARCHITECTURES
        folder = SHIPPED / model if is_shipped else Path(model)
        if not (folder / MANIFEST).is_file():
            raise ModelError(
                f"'{model}' is not a model: it is not a shipped one ({', '.join(ARCHITECTURES)}), "
                f"nor a folder with a {MANIFEST}"
            )
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
            opened = cls._parse(folder, manifest)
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
        """The model that a manifest describes. `open` reports any built-in error raised here as damage."""
        if manifest["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"{folder} has model format version {manifest['format_version']}, which is newer than this "
                f"release reads ({FORMAT_VERSION}): upgrade geoframe"
            )
        if any(Path(name).name != name for name in manifest["files"]):
            raise ValueError("it lists a file outside the folder")
        scene = Scene(**manifest["scene"])
        training = dict(manifest["training"])
        files = dict(manifest["files"])
        if "site" in manifest:
            return cls.of_site(folder, scene, Site(**manifest["site"]), training, files)
        scaler, level_range = _parse_scaling(manifest)
        architecture = _parse_architecture(manifest)
        return cls(folder, scene, architecture, scaler, level_range, training, files)

    def lacks(self, name: str) -> ModelError:
        """The error for a file that was never made, with the command that makes it."""
        if name == WEIGHTS:
            cure = "train it again"
        elif name.startswith("fusion") and FUSION_WEIGHTS not in self.files:
            cure = f"run `python -m train.fusion --model {self.folder}`"
        else:
            cure = f"run `python -m export.to_onnx --model {self.folder}`"
        return ModelError(f"model {self.folder} has no {name}: {cure}")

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
        """The arrays in one of the safetensors files, by name."""
        return safetensors.numpy.load(self.read(name))

    def save(self, contents: dict[str, bytes]) -> "Model":
        """Write files into the folder, and then the manifest with their hashes. Returns the model as it now is."""
        self.folder.mkdir(parents=True, exist_ok=True)
        stale = self._made_stale_by(contents)
        kept = {name: digest for name, digest in self.files.items() if name not in stale}
        if kept:
            # The stale files leave the manifest first, so that a save that is killed leaves a folder that still opens.
            replace(self, files=kept)._write_manifest()
        for name, content in contents.items():
            write_atomically(self.folder / name, content)
        written = {name: sha256(content) for name, content in contents.items()}
        saved = replace(self, files=kept | written)
        saved._write_manifest()
        return saved

    def _made_stale_by(self, contents: dict[str, bytes]) -> set[str]:
        """The files that new contents replace, and those that were derived from weights that they replace."""
        stale = set(contents)
        if WEIGHTS in contents:
            stale.update(self.files)
        if FUSION_WEIGHTS in contents:
            stale.add(GOLDEN)
            stale.update(graph_name("fusion", precision) for precision in PRECISIONS)
        return stale

    def _write_manifest(self) -> None:
        """Write the fields that this kind of model uses, in the oldest version of the manifest that holds them."""
        if self.site:
            version = FORMAT_VERSION
            unused = ["folder", "architecture", "scaler", "level_range"]
        else:
            version = 1
            unused = ["folder", "site"]
        manifest: dict[str, Any] = {"format_version": version} | asdict(self)
        manifest["scene"] = self.scene.settings()
        for name in unused:
            del manifest[name]
        write_atomically(self.folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")
