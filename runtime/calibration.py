"""What a radio adds to the ideal array, and the file that keeps it."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.common.text import read_text, unquoted
from runtime.errors import InputError
from runtime.files import PathLike, write_atomically
from runtime.scene import Scene

#: Version 2 adds `static_response`, and version 3 `_VERSION_3`. A calibration is written in the oldest that holds it.
FORMAT_VERSION = 3
_ERRORS = ("timing_error_s", "direction_error", "gain_error_db")
_VERSION_3 = (*_ERRORS, "place_agreement")
#: A gain beyond this many dB from 0 does not fit complex64.
GAIN_LIMIT_DB = 300.0


@dataclass(frozen=True)
class Calibration:
    """Antenna m at pilot k sees the ideal channel times

    10^((gain_db + antenna_gain_db[m]) / 20) exp(j antenna_phase_rad[m] - j 2 pi k pilot_spacing_hz timing_offset_s).
    """

    antenna_phase_rad: tuple[float, ...]
    antenna_gain_db: tuple[float, ...]
    #: Known only modulo 1 / pilot_spacing_hz, which is all that matters on these pilots.
    timing_offset_s: float
    gain_db: float
    pilot_spacing_hz: float
    #: With `suppress`: the room's response as the radio measures it, [antenna][pilot], on the timing and gain above.
    static_response: tuple[tuple[complex, ...], ...] | None = field(default=None, repr=False)
    #: Its own standard deviations, which widen `radius95`. A direction's is in its cosine: radians, at broadside.
    timing_error_s: float = 0.0
    direction_error: float = 0.0
    #: How far a tag's level strays from the path-loss law, from place to place.
    gain_error_db: float = 0.0
    #: For each of several places, the share of its energy in its direct path, or 0 if it disagreed and was left out.
    place_agreement: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name in ("antenna_phase_rad", "antenna_gain_db", "place_agreement"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple | np.ndarray) or not all(map(is_finite_number, values)):
                raise InputError(f"{name} must be a list of finite numbers")
            object.__setattr__(self, name, tuple(map(float, values)))
        for name in ("timing_offset_s", "gain_db", "pilot_spacing_hz", *_ERRORS):
            if not is_finite_number(getattr(self, name)):
                raise InputError(f"{name} must be a finite number, not {getattr(self, name)!r}")
            object.__setattr__(self, name, float(getattr(self, name)))
        if negative := [name for name in _ERRORS if getattr(self, name) < 0]:
            raise InputError(f"{negative[0]} is a standard deviation, and cannot be negative")
        if len(self.antenna_phase_rad) != len(self.antenna_gain_db):
            raise InputError("antenna_phase_rad and antenna_gain_db must be of the same length")
        if any(abs(self.gain_db + gain) > GAIN_LIMIT_DB for gain in self.antenna_gain_db):
            raise InputError(f"gains must be within {GAIN_LIMIT_DB:g} dB of 0")

        if self.static_response is not None:
            static = np.array(self.static_response, complex)
            if static.ndim != 2 or len(static) != len(self.antenna_gain_db) or not 0 < np.abs(static).max() < 1e30:
                raise InputError("static_response must hold a finite value for each antenna and pilot, and not be zero")
            object.__setattr__(self, "static_response", tuple(map(tuple, static.tolist())))

    @classmethod
    def of_radio(
        cls,
        antennas: Array,
        delay: float,
        scene: Scene,
        static: Array | None,
        errors: tuple[float, float, float],
        agreement: Sequence[float] = (),
    ) -> "Calibration":
        """From each antenna's complex gain and a normalised delay. `errors` are of that delay, a cosine and a gain."""
        gains_db = 20 * np.log10(np.abs(antennas))
        return cls(
            antenna_phase_rad=tuple(np.angle(antennas * antennas[0].conj())),
            antenna_gain_db=tuple(gains_db - gains_db.mean()),
            timing_offset_s=math.remainder(delay, 1) / scene.pilot_spacing_hz,
            gain_db=gains_db.mean(),
            pilot_spacing_hz=scene.pilot_spacing_hz,
            static_response=None if static is None else tuple(map(tuple, static)),
            timing_error_s=errors[0] / scene.pilot_spacing_hz,
            direction_error=errors[1],
            gain_error_db=errors[2],
            place_agreement=tuple(agreement),
        )

    def static(self, scene: Scene) -> Array | None:
        """`static_response` as an array (antennas, pilots)."""
        if self.static_response is not None and len(self.static_response[0]) != scene.pilots:
            raise InputError(
                f"the calibration is for {len(self.static_response[0])} pilots, but the scene has {scene.pilots}: "
                "calibrate again"
            )
        return None if self.static_response is None else np.array(self.static_response)

    def response(self, scene: Scene) -> Array:
        """The factor above: (antennas, pilots)."""
        if len(self.antenna_phase_rad) != scene.antennas or not math.isclose(
            self.pilot_spacing_hz, scene.pilot_spacing_hz
        ):
            raise InputError(
                f"the calibration is for {len(self.antenna_phase_rad)} antennas and pilots "
                f"{self.pilot_spacing_hz:g} Hz apart, but the scene has {scene.antennas} and "
                f"{scene.pilot_spacing_hz:g} Hz: calibrate again"
            )
        antennas = 10 ** (np.add(self.gain_db, self.antenna_gain_db) / 20) * np.exp(
            1j * np.array(self.antenna_phase_rad)
        )
        return np.outer(antennas, scene.pilot_response(np.array(self.timing_offset_s * self.pilot_spacing_hz)))

    def save(self, path: PathLike) -> None:
        stored: dict[str, Any] = {"format_version": 1} | asdict(self)
        if static := stored.pop("static_response"):
            parts = [[[value.real, value.imag] for value in antenna] for antenna in static]
            stored |= {"format_version": 2, "static_response": parts}
        if any((added := {name: stored.pop(name) for name in _VERSION_3}).values()):
            stored |= {"format_version": FORMAT_VERSION} | added
        write_atomically(path, json.dumps(stored, indent=2) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        text = read_text(path, "calibration")
        try:
            stored = {key: unquoted(value) for key, value in json.loads(text).items()}
            version = stored.pop("format_version")
            if version == FORMAT_VERSION:
                stored |= {name: stored[name] for name in _VERSION_3}  # one that is missing is not taken as 0
            if version == 2 or (version == FORMAT_VERSION and "static_response" in stored):
                stored["static_response"] = [[complex(*pair) for pair in each] for each in stored["static_response"]]
            if version in (1, 2, FORMAT_VERSION):
                return cls(**stored)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"calibration {path} is damaged, or is not a calibration: {cause}. If a later release wrote it, upgrade"
            ) from error
        raise InputError(
            f"calibration {path} has format_version {version!r}, but this release reads {FORMAT_VERSION}: "
            "upgrade geoframe"
        )
