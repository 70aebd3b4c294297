"""An array calibration: the gains, phases and timing offset that a radio adds, and the JSON file that keeps them."""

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

#: The newest version of the file. Version 2 adds `static_response`, and version 3 the fields in `_ADDED_IN_VERSION_3`.
FORMAT_VERSION = 3
#: The fields that are standard deviations.
_ERRORS = ("timing_error_s", "direction_error", "gain_error_db")
#: The fields that every file of version 3 has, and no older one.
_ADDED_IN_VERSION_3 = (*_ERRORS, "place_agreement")
#: A gain beyond this many dB from 0 does not fit complex64.
GAIN_LIMIT_DB = 300.0
#: Every magnitude in a static response must be below this.
_STATIC_LIMIT = 1e30


@dataclass(frozen=True)
class Calibration:
    """How a radio differs from the ideal array. Antenna m at pilot k sees the ideal channel times

        10^((gain_db + antenna_gain_db[m]) / 20) exp(j antenna_phase_rad[m] - j 2 pi f[k] timing_offset_s),

    where f[k] is the pilot's frequency above the first pilot's, a multiple of `pilot_spacing_hz`.
    """

    #: (antennas,) each antenna's phase.
    antenna_phase_rad: tuple[float, ...]
    #: (antennas,) each antenna's gain, beyond `gain_db`.
    antenna_gain_db: tuple[float, ...]
    #: The delay that the radio adds. It is known only modulo 1 / pilot_spacing_hz, which is all that these pilots see.
    timing_offset_s: float
    #: The gain that all the antennas share.
    gain_db: float
    #: The pilot spacing of the scene in which it was measured.
    pilot_spacing_hz: float
    #: (antennas, pilots) the room's response as the radio measures it, on the timing and gain above. Only a
    #: calibration that was made with `suppress` has it.
    static_response: tuple[tuple[complex, ...], ...] | None = field(default=None, repr=False)
    #: The standard deviation of `timing_offset_s`. It widens `radius95`.
    timing_error_s: float = 0.0
    #: The standard deviation of a direction cosine, which at broadside is in radians. It widens `radius95` too.
    direction_error: float = 0.0
    #: The standard deviation of a tag's level about the path-loss law, from place to place.
    gain_error_db: float = 0.0
    #: (places,) for a calibration from several places: the share of each one's energy that is in its direct path, or
    #: 0 if it disagreed with the others and was left out.
    place_agreement: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name in ("antenna_phase_rad", "antenna_gain_db", "place_agreement"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple | np.ndarray) or not all(map(is_finite_number, values)):
                raise InputError(f"{name} must be a list of finite numbers")
            object.__setattr__(self, name, tuple(map(float, values)))
        for name in ("timing_offset_s", "gain_db", "pilot_spacing_hz", *_ERRORS):
            value = getattr(self, name)
            if not is_finite_number(value):
                raise InputError(f"{name} must be a finite number, not {value!r}")
            object.__setattr__(self, name, float(value))
        for name in _ERRORS:
            if getattr(self, name) < 0:
                raise InputError(f"{name} is a standard deviation, and cannot be negative")
        if len(self.antenna_phase_rad) != len(self.antenna_gain_db):
            raise InputError("antenna_phase_rad and antenna_gain_db must be of the same length")
        if any(abs(self.gain_db + gain) > GAIN_LIMIT_DB for gain in self.antenna_gain_db):
            raise InputError(f"gains must be within {GAIN_LIMIT_DB:g} dB of 0")

        if self.static_response is not None:
            static = np.array(self.static_response, complex)
            has_row_per_antenna = static.ndim == 2 and len(static) == len(self.antenna_gain_db)
            if not has_row_per_antenna or not 0 < np.abs(static).max() < _STATIC_LIMIT:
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
        """Make a calibration from what was fitted to a radio.

        Args:
            antennas: Each antenna's complex gain (antennas,). Phases are kept relative to the first antenna's.
            delay: The radio's timing offset, as a normalised delay.
            scene: The scene in which they were measured.
            static: The room's response (antennas, pilots), if it was measured.
            errors: The standard deviations of the normalised delay, of a direction cosine, and of the gain in dB.
            agreement: The value of `place_agreement`.
        """
        delay_error, direction_error, gain_error_db = errors
        gains_db = 20 * np.log10(np.abs(antennas))
        return cls(
            antenna_phase_rad=tuple(np.angle(antennas * antennas[0].conj())),
            antenna_gain_db=tuple(gains_db - gains_db.mean()),
            timing_offset_s=math.remainder(delay, 1) / scene.pilot_spacing_hz,
            gain_db=gains_db.mean(),
            pilot_spacing_hz=scene.pilot_spacing_hz,
            static_response=None if static is None else tuple(map(tuple, static)),
            timing_error_s=delay_error / scene.pilot_spacing_hz,
            direction_error=direction_error,
            gain_error_db=gain_error_db,
            place_agreement=tuple(agreement),
        )

    def static(self, scene: Scene) -> Array | None:
        """`static_response` as an array (antennas, pilots), or None. It must have as many pilots as the scene."""
        if self.static_response is None:
            return None
        pilots = len(self.static_response[0])
        if pilots != scene.pilots:
            raise InputError(
                f"the calibration is for {pilots} pilots, but the scene has {scene.pilots}: calibrate again"
            )
        return np.array(self.static_response)

    def response(self, scene: Scene) -> Array:
        """The complex factor by which the radio multiplies the ideal channel: (antennas, pilots)."""
        same_antennas = len(self.antenna_phase_rad) == scene.antennas
        same_spacing = math.isclose(self.pilot_spacing_hz, scene.pilot_spacing_hz)
        if not (same_antennas and same_spacing):
            raise InputError(
                f"the calibration is for {len(self.antenna_phase_rad)} antennas and pilots "
                f"{self.pilot_spacing_hz:g} Hz apart, but the scene has {scene.antennas} and "
                f"{scene.pilot_spacing_hz:g} Hz: calibrate again"
            )
        amplitudes = 10 ** (np.add(self.gain_db, self.antenna_gain_db) / 20)
        antennas = amplitudes * np.exp(1j * np.array(self.antenna_phase_rad))
        normalised_delay = np.array(self.timing_offset_s * self.pilot_spacing_hz)
        return np.outer(antennas, scene.pilot_response(normalised_delay))

    def save(self, path: PathLike) -> None:
        """Write it as JSON, in the oldest version of the file that holds it, so that older releases can read it."""
        stored: dict[str, Any] = {"format_version": 1} | asdict(self)
        static = stored.pop("static_response")
        if static:
            stored["format_version"] = 2
            stored["static_response"] = [[[value.real, value.imag] for value in antenna] for antenna in static]
        newest_fields = {name: stored.pop(name) for name in _ADDED_IN_VERSION_3}
        if any(newest_fields.values()):
            stored["format_version"] = FORMAT_VERSION
            stored |= newest_fields
        write_atomically(path, json.dumps(stored, indent=2) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Read a file that this release, or an earlier one, saved."""
        text = read_text(path, "calibration")
        try:
            stored = {key: unquoted(value) for key, value in json.loads(text).items()}
            version = stored.pop("format_version")
            if version == FORMAT_VERSION:
                for name in _ADDED_IN_VERSION_3:
                    if name not in stored:  # its default of 0 would claim that the calibration is exact
                        raise KeyError(name)
            if version == 2 or (version == FORMAT_VERSION and "static_response" in stored):
                rows = stored["static_response"]
                stored["static_response"] = [[complex(*pair) for pair in antenna] for antenna in rows]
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
