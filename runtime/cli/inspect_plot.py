"""The picture of `geoframe inspect`: where the energy comes from, and the spectrum of what switches."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from runtime.cli.figures import new_figure, save_figure
from runtime.common.arrays import Array
from runtime.inspection.radio import Static
from runtime.inspection.switching import Switching, spectrum
from runtime.scene import Scene

_RANGE_DB, _ANGLES, _DELAYS = 30, 128, 512


def _draw_map(axes: Axes, scene: Scene, channel: Array, title: str) -> None:
    """Over the phase step from one antenna to the next, which for a uniform line at half a wavelength is the sine."""
    steps, delays = np.linspace(-1, 1, _ANGLES), np.linspace(-0.5, 0.5, _DELAYS)
    by_antenna = np.exp(-1j * np.pi * np.outer(steps, np.arange(scene.antennas)))
    power = np.abs(by_antenna @ channel.reshape(scene.frame_shape[1:]) @ scene.pilot_response(delays).conj().T) ** 2
    level_db = 10 * np.log10(power / max(power.max(), 1e-30) + 1e-12)
    delays_ns = 1e9 * delays / scene.pilot_spacing_hz
    mesh = axes.pcolormesh(delays_ns, steps, level_db, vmin=-_RANGE_DB, vmax=0, rasterized=True)
    axes.set(xlabel="delay (ns)", ylabel="phase step between antennas (half turns)", title=title)
    axes.figure.colorbar(mesh, ax=axes, label="dB")


def draw_inspection(
    path: Path, name: str, scene: Scene, static: Static, found: Switching | None, interval_s: float
) -> None:
    figure = new_figure(path, 13, 4)
    room, tag, rates = figure.subplots(1, 3)
    for axes, channel, title in (
        (room, static.response, "static response"),
        (tag, found and found.channel, "switching"),
    ):
        if channel is None:
            axes.set_title(f"no {title}")
            axes.set_axis_off()
        else:
            _draw_map(axes, scene, channel, f"angle and delay of the {title}")
    frequencies, power = spectrum(found.waveform if found else static.left.estimates[:, 0].real)
    rates.plot(frequencies / interval_s, 10 * np.log10(power / max(power.max(), 1e-30) + 1e-6), linewidth=0.6)
    rates.set(xlabel="frequency (Hz)", ylabel="dB", title=f"spectrum of {'the switching' if found else 'one entry'}")
    figure.suptitle(name, parse_math=False)
    save_figure(figure, path)
