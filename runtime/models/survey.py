"""A survey: a tag's channel at many known positions of one site, and the file that keeps it."""

import json
import zipfile
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import PathLike, atomic_path, sha256
from runtime.scene import Scene

FORMAT_VERSION = 1
#: Fewer cannot be split into positions to train on and positions to calibrate the radius on.
FEWEST_POSITIONS = 20
#: Positions nearer to each other than this, in metres, are the same position.
_SAME_PLACE_M = 1e-3


def place_numbers(position: Array) -> Array:
    """A number from 0 for each of (count, 2), which positions that were measured more than once share."""
    return np.unique(np.round(position / _SAME_PLACE_M), axis=0, return_inverse=True)[1].ravel()


def check_positions(position: Array, scene: Scene, rows: list[str], any_number: bool = False) -> None:
    """Refuse a survey's positions (count, 2). `rows` says, in words, where each came from."""
    for place, admitted, row in zip(position, scene.admits(position), rows, strict=True):
        if not admitted:
            raise InputError(
                f"{row}: position ({place[0]:g}, {place[1]:g}) is outside the scene's region, or too close to the "
                "source or the receiver"
            )
    distinct = len(set(place_numbers(position)))
    if not any_number and distinct < FEWEST_POSITIONS:
        last = f" (the last is {rows[-1]})" if rows else ""
        raise InputError(
            f"the survey is too small: it has {distinct} positions{last}, and needs at least {FEWEST_POSITIONS}"
        )


@dataclass(frozen=True, eq=False)
class Survey:
    scene: Scene
    #: (positions, 2) in metres.
    position: Array
    #: (positions, antennas, pilots) complex. Each has a phase and a level of its own, and neither is used.
    channel: Array
    #: (antennas, pilots): the room's static response from source to array, where it is known.
    environment: Array | None = None

    def __post_init__(self) -> None:
        count, shape = len(self.position), self.scene.frame_shape[1:]
        if self.position.shape != (count, 2) or self.position.dtype.kind not in "fiu":
            raise InputError(f"position must be real, of shape (positions, 2), not {self.position.shape}")
        if self.channel.shape != (count, *shape) or self.channel.dtype.kind != "c":
            raise InputError(
                f"channel must be complex, of shape (positions, antennas, pilots) = {(count, *shape)} for this scene, "
                f"not {self.channel.dtype} {self.channel.shape}"
            )
        check_positions(self.position.astype(float), self.scene, [f"row {row}" for row in range(count)])
        peak = np.abs(self.channel).max(axis=(1, 2))
        if (bad := np.flatnonzero(~(np.isfinite(peak) & (peak > 0)))).size:
            raise InputError(f"row {bad[0]} holds no tag: its channel is all zero, or not finite")

    def digest(self) -> str:
        return sha256(self.position.tobytes() + self.channel.tobytes())

    def save(self, path: PathLike) -> None:
        arrays = {"position": self.position, "channel": self.channel.astype(np.complex64)}
        arrays |= {} if self.environment is None else {"environment": self.environment.astype(np.complex64)}
        arrays |= {"format_version": np.array(FORMAT_VERSION), "scene": np.array(json.dumps(self.scene.settings()))}
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: PathLike, scene: Scene | None = None) -> "Survey":
        """A survey file, or any .npz with `position` and `channel`, which is taken to be of `scene`."""
        try:
            with np.load(path, allow_pickle=False) as file:
                version = int(file.get("format_version", FORMAT_VERSION))
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"its format_version is {version}, newer than this release reads: upgrade geoframe"
                    )
                own = Scene(**json.loads(str(file["scene"]))) if "scene" in file else None
                if own and scene and own != scene:
                    raise InputError("it holds a scene of its own, which differs from the one given: leave --scene out")
                return cls(own or scene or Scene(), file["position"], file["channel"], file.get("environment"))
        except InputError as error:
            raise InputError(f"survey {path}: {error}") from error
        except FileNotFoundError as error:
            raise InputError(f"cannot read survey {path}: {error.strerror}") from error
        except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"survey {path} is damaged, or is not a .npz with the arrays `position` and `channel`. "
                "`geoframe survey` makes one from a list of captures"
            ) from error
