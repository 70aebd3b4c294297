"""The picture of `geoframe inspect`: what switches, in time and in frequency, and where its energy comes from."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from runtime.cli.figures import new_figure, save_figure
from runtime.common.arrays import Array
from runtime.inspection.bursts import real_axis
from runtime.inspection.lines import spectrum
from runtime.inspection.radio import Static
from runtime.inspection.search import Trace
from runtime.scene import Scene

#: Maps and profiles reach this far below their peak.
_RANGE_DB = 40
#: The points of a map, over angle and over delay.
_ANGLES = 128
_DELAYS = 512
#: At most this many samples of the switching are drawn, so that its states can be told apart.
_SHOWN_SAMPLES = 1200
_ANGLE_LABEL = "phase step between antennas (half turns)"
_DELAY_LABEL = "delay (ns)"


def _decibels(power: Array) -> Array:
    """Against the peak."""
    return 10 * np.log10(power / max(power.max(), 1e-30) + 1e-9)


def _angle_delay_power(scene: Scene, channel: Array) -> tuple[Array, Array, Array]:
    """Bartlett's beamformer: phase steps in half turns, delays in nanoseconds, and the power (steps, delays) in dB.

    For a uniform line of antennas at half a wavelength, the phase step is the sine of the angle.
    """
    steps = np.linspace(-1, 1, _ANGLES)
    # Pilots that are mostly several steps apart, as LTE's are, show each path again at a fraction of the period.
    aliases = np.median(np.diff(scene.pilot_offsets)) if scene.pilots > 1 else 1
    delays = np.linspace(-0.5, 0.5, _DELAYS) / aliases
    by_antenna = np.exp(-1j * np.pi * np.outer(steps, np.arange(scene.antennas)))
    beams = by_antenna @ channel.reshape(scene.frame_shape[1:]) @ scene.pilot_response(delays).conj().T
    return steps, 1e9 * delays / scene.pilot_spacing_hz, _decibels(np.abs(beams) ** 2)


def _draw_map(axes: Axes, scene: Scene, name: str, channel: Array) -> None:
    """Only the delays near the strongest paths are shown, since a sounding spans far more than a room's."""
    steps, delays_ns, level_db = _angle_delay_power(scene, channel)
    mesh = axes.pcolormesh(delays_ns, steps, level_db, vmin=-_RANGE_DB, vmax=0, rasterized=True)
    strong_ns = delays_ns[level_db.max(axis=0) > -10]
    margin_ns = 5e9 / (scene.pilot_spacing_hz * scene.pilot_span)  # five cells of resolution
    limits = np.clip([strong_ns[0] - margin_ns, strong_ns[-1] + margin_ns], delays_ns[0], delays_ns[-1])
    axes.set(xlim=limits, xlabel=_DELAY_LABEL, ylabel=_ANGLE_LABEL, title=f"angle and delay of the {name}")
    axes.figure.colorbar(mesh, ax=axes, label="dB")


def _draw_profiles(axes: Axes, scene: Scene, channels: dict[str, Array]) -> None:
    """Over delay if there is one antenna, or over angle if there is one pilot."""
    for (name, channel), style in zip(channels.items(), ("-", "--"), strict=False):
        steps, delays_ns, level_db = _angle_delay_power(scene, channel)
        if scene.antennas == 1:
            axes.plot(delays_ns, level_db[0], style, label=name)
            axes.set(xlabel=_DELAY_LABEL, title="power delay profile")
        else:
            axes.plot(steps, level_db[:, 0], style, label=name)
            axes.set(xlabel=_ANGLE_LABEL, title="power over angle")
    axes.set(ylim=(-_RANGE_DB, 2), ylabel="dB")
    axes.legend(loc="upper right")


def _draw_waveform(in_time: Axes, in_frequency: Axes, trace: Trace, name: str, shown: int) -> None:
    waveform = trace.waveform[:shown]
    in_time.plot(1e3 * trace.sample_s * np.arange(len(waveform)), waveform, linewidth=0.7)
    in_time.set(xlabel=f"time from {trace.start_s:.6g} s (ms)", title=name)
    frequencies, power = spectrum(trace.waveform)
    in_frequency.plot(frequencies / trace.sample_s, _decibels(power), linewidth=0.6)
    in_frequency.set(xlabel="frequency (Hz)", ylabel="dB", ylim=(-60, 2), title="its spectrum")


def _strongest_entry(static: Static, step_s: float) -> Trace:
    """What varies in the entry that varies most, along the axis on which it does."""
    entry = int(static.residue.var(axis=0).argmax())
    values = static.residue[:, entry]
    channel = np.eye(1, static.residue.shape[1], entry)[0]
    return Trace((values * real_axis(values).conjugate()).real, 0.0, step_s, channel, 0.0)


def draw_inspection(path: Path, name: str, scene: Scene, static: Static, found: Trace | None, step_s: float) -> None:
    """`found` is the switching, if there is any. `step_s` is the time from one estimate to the next."""
    channels = {}
    if static.response is not None:
        channels["static response"] = static.response
    if found:
        channels["switching"] = found.channel
    has_maps = min(scene.antennas, scene.pilots) > 1
    has_profiles = not has_maps and scene.antennas * scene.pilots > 1 and bool(channels)
    lower_row = ["spectrum"]
    if has_maps:
        lower_row += channels
    if has_profiles:
        lower_row.append("profiles")

    figure = new_figure(path, 13, 7.5)
    panels = figure.subplot_mosaic([["time"] * len(lower_row), lower_row])  # type: ignore[list-item]
    if found:
        _draw_waveform(panels["time"], panels["spectrum"], found, "the switching", _SHOWN_SAMPLES)
        panels["time"].set_ylabel("the tag's state")
    else:
        entry = _strongest_entry(static, step_s)
        title = "no switching was found: this is the entry that varies most"
        _draw_waveform(panels["time"], panels["spectrum"], entry, title, len(entry.waveform))
        panels["time"].set_ylabel("share of the static response")
    if has_maps:
        for title, channel in channels.items():
            _draw_map(panels[title], scene, title, channel)
    if has_profiles:
        _draw_profiles(panels["profiles"], scene, channels)
    figure.suptitle(name, parse_math=False)
    save_figure(figure, path)
