"""What a radio adds to the ideal array, and the file that keeps it."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.common.text import read_text, unquoted
from runtime.errors import InputError
from runtime.files import PathLike, write_atomically
from runtime.scene import Scene

#: Version 2 adds `static_response`. A calibration without one is still written as version 1.
FORMAT_VERSION = 2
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

    def __post_init__(self) -> None:
        for name in ("antenna_phase_rad", "antenna_gain_db"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple | np.ndarray) or not all(map(is_finite_number, values)):
                raise InputError(f"{name} must be a list of finite numbers, one an antenna")
            object.__setattr__(self, name, tuple(map(float, values)))
        for name in ("timing_offset_s", "gain_db", "pilot_spacing_hz"):
            if not is_finite_number(getattr(self, name)):
                raise InputError(f"{name} must be a finite number, not {getattr(self, name)!r}")
            object.__setattr__(self, name, float(getattr(self, name)))
        if len(self.antenna_phase_rad) != len(self.antenna_gain_db):
            raise InputError("antenna_phase_rad and antenna_gain_db must be of the same length")
        if any(abs(self.gain_db + gain) > GAIN_LIMIT_DB for gain in self.antenna_gain_db):
            raise InputError(f"gains must be within {GAIN_LIMIT_DB:g} dB of 0")

        if self.static_response is not None:
            static = np.array(self.static_response, complex)
            if static.ndim != 2 or len(static) != len(self.antenna_gain_db) or not 0 < np.abs(static).max() < 1e30:
                raise InputError("static_response must hold a finite value for each antenna and pilot, and not be zero")
            object.__setattr__(self, "static_response", tuple(map(tuple, static.tolist())))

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
            stored |= {"format_version": FORMAT_VERSION, "static_response": parts}
        write_atomically(path, json.dumps(stored, indent=2) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        text = read_text(path, "calibration")
        try:
            stored = {key: unquoted(value) for key, value in json.loads(text).items()}
            version = stored.pop("format_version")
            if version == 2:
                stored["static_response"] = [[complex(*pair) for pair in each] for each in stored["static_response"]]
            if version in (1, 2):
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
