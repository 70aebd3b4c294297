"""A survey: a tag's channel at many known positions of one site, and the file that keeps it."""

import json
import zipfile
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import PathLike, atomic_path, sha256
from runtime.scene import Scene

#: The newest version of the survey file that this release reads.
FORMAT_VERSION = 1
#: A survey needs this many distinct positions, to have some to train on and some to calibrate the radius on.
FEWEST_POSITIONS = 20
#: Positions that round to the same multiple of this are the same place.
_SAME_PLACE_M = 1e-3


def place_numbers(position: Array) -> Array:
    """Number the distinct places among positions (count, 2) from 0, and give each position its number: (count,)."""
    rounded = np.round(position / _SAME_PLACE_M)
    _, numbers = np.unique(rounded, axis=0, return_inverse=True)
    return numbers.ravel()


def check_positions(position: Array, scene: Scene, rows: list[str], any_number: bool = False) -> None:
    """Refuse a survey's positions (count, 2) if the scene admits no tag at one of them, or if they are too few.

    `rows` says where each came from, in words for the error message. With `any_number`, few positions are accepted.
    """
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
    """A tag's channel at known positions of one site, on which that site's network is trained."""

    #: The site and the radio.
    scene: Scene
    #: (positions, 2) in metres.
    position: Array
    #: (positions, antennas, pilots) complex. Each has a phase and a level of its own, and neither is used.
    channel: Array
    #: (antennas, pilots): the room's static response from source to array, where it is known.
    environment: Array | None = None

    def __post_init__(self) -> None:
        count = len(self.position)
        channel_shape = (count, self.scene.antennas, self.scene.pilots)
        if self.position.shape != (count, 2) or self.position.dtype.kind not in "fiu":
            raise InputError(f"position must be real, of shape (positions, 2), not {self.position.shape}")
        if self.channel.shape != channel_shape or self.channel.dtype.kind != "c":
            raise InputError(
                f"channel must be complex, of shape (positions, antennas, pilots) = {channel_shape} for this scene, "
                f"not {self.channel.dtype} {self.channel.shape}"
            )
        check_positions(self.position.astype(float), self.scene, [f"row {row}" for row in range(count)])
        peak = np.abs(self.channel).max(axis=(1, 2))
        holds_tag = np.isfinite(peak) & (peak > 0)
        if not holds_tag.all():
            first_bad = np.flatnonzero(~holds_tag)[0]
            raise InputError(f"row {first_bad} holds no tag: its channel is all zero, or not finite")

    def digest(self) -> str:
        """The SHA-256 of the positions and the channels, which identifies the survey."""
        return sha256(self.position.tobytes() + self.channel.tobytes())

    def save(self, path: PathLike) -> None:
        """Write it as a NumPy .npz, with the channels as complex64 and the scene as JSON."""
        arrays = {"position": self.position, "channel": self.channel.astype(np.complex64)}
        if self.environment is not None:
            arrays["environment"] = self.environment.astype(np.complex64)
        arrays["format_version"] = np.array(FORMAT_VERSION)
        arrays["scene"] = np.array(json.dumps(self.scene.settings()))
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: PathLike, scene: Scene | None = None) -> "Survey":
        """Read a survey file, or any .npz with the arrays `position` and `channel`.

        A file that holds no scene is taken to be of `scene`, or of the paper's scene if that is None.
        """
        try:
            with np.load(path, allow_pickle=False) as file:
                version = int(file.get("format_version", FORMAT_VERSION))
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"its format_version is {version}, newer than this release reads: upgrade geoframe"
                    )
                if "scene" in file:
                    own = Scene(**json.loads(str(file["scene"])))
                    if scene and own != scene:
                        raise InputError(
                            "it holds a scene of its own, which differs from the one given: leave --scene out"
                        )
                    scene = own
                elif not scene:
                    scene = Scene()
                return cls(scene, file["position"], file["channel"], file.get("environment"))
        except InputError as error:
            raise InputError(f"survey {path}: {error}") from error
        except FileNotFoundError as error:
            raise InputError(f"cannot read survey {path}: {error.strerror}") from error
        except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"survey {path} is damaged, or is not a .npz with the arrays `position` and `channel`. "
                "`geoframe survey` makes one from a list of captures"
            ) from error
