"""A room and a radio that change while messages are being read. The radius must hold, and then recover."""

import numpy as np
import pytest

from runtime import Calibration, GeoframeWarning, Receiver, Scene, TagFormat
from runtime.iq import demodulate
from tests.iq.signals import SUBCARRIERS, WAVEFORM, noise
from tests.support import data_sheets as sheet

FORM = TagFormat(5e3, "manchester", "1111100110100100001010111011000", 32, "crc16")
ANTENNAS = np.array([(10 + 0.06 * step, 15, 0) for step in range(4)])
SITE = Scene(
    antenna_positions=ANTENNAS.tolist(), carrier_hz=2.44e9, region_x=(1, 20), region_y=(1, 14), tolerance_m=0.03
)
PLACE = np.array([15.0, 7.0])
RATE_HZ = 5e6
MESSAGES = 9
#: Periods of the sounding in a state of the tag's, and in a message with its rest.
STATE_PERIODS = 8
ROUND_PERIODS = 200 * STATE_PERIODS


def path_by(*points):
    """(antennas, subcarriers) of unit size, from the source by way of these places."""
    stops = np.array([SITE.source, *points], float)
    before = np.linalg.norm(np.diff(stops, axis=0), axis=1).sum()
    lengths = before + np.linalg.norm(ANTENNAS[:, :2] - stops[-1], axis=1)
    return np.exp(-2j * np.pi * np.outer(lengths, SITE.carrier_hz + SUBCARRIERS * RATE_HZ / 64) / 299_792_458)


def messages_of(change, is_calibrated):
    """Each message's error and radius. `change` alters the channels (periods, antennas, subcarriers) in place."""
    rng = np.random.default_rng(0)
    one = [-1] * 21 + sheet.manchester([*map(int, FORM.preamble), *sheet.with_crc16(b"here")]) + [-1] * 21
    states = np.repeat(one * MESSAGES, STATE_PERIODS)
    channels = path_by() + 0.03 * states[:, None, None] * path_by(PLACE)
    change(channels)
    spectrum = np.zeros((*channels.shape[:2], 64), np.complex64)
    spectrum[..., SUBCARRIERS] = channels * np.fft.fft(WAVEFORM)[SUBCARRIERS] / 8
    samples = np.fft.ifft(spectrum).swapaxes(0, 1).reshape(4, -1)
    samples += 0.01 * noise(rng, *samples.shape)
    with demodulate(samples, "sounding", sample_rate_hz=RATE_HZ, sounding=WAVEFORM) as estimates:
        scene = estimates.scene(SITE)
        radio = Calibration.of_radio(np.ones(4), 0.0, scene, path_by(), (0, 0, 9)) if is_calibrated else None
        with Receiver("grid", scene=scene, suppress=True, calibration=radio) as receiver:
            found = [each for each in receiver.messages(estimates, FORM) if each.crc_ok]
    return np.array([(np.hypot(*(each.position - PLACE)), each.radius95) for each in found]).T


def test_a_reflector_that_passes_widens_the_radius_and_ends_nothing():
    def passing(channels):
        channels[3 * ROUND_PERIODS : 5 * ROUND_PERIODS] += path_by((2, 12), (19, 2))

    with pytest.warns(GeoframeWarning, match="the room has changed"):
        errors, radii = messages_of(passing, is_calibrated=True)
    assert len(errors) >= MESSAGES - 1  # so sudden a change can cost the message beside it
    assert (errors < radii).all()
    assert radii.max() > 10 * radii[0]
    assert radii[-1] == pytest.approx(radii[0], rel=0.2)


def test_antennas_that_step_in_phase_widen_the_radius():
    def stepping(channels):
        channels[4 * ROUND_PERIODS :] *= np.exp(0.12j * np.arange(4))[:, None]  # just as a turn of every bearing looks

    errors, radii = messages_of(stepping, is_calibrated=False)
    assert len(errors) == MESSAGES
    assert (errors < radii).all()
    assert errors[-1] > radii[0]
