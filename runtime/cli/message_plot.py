"""A picture of messages: when each came, and where from."""

from collections import deque
from pathlib import Path

from runtime.cli.figures import draw_site, new_figure, save_figure
from runtime.cli.site_plot import MOST_ESTIMATES
from runtime.messages.format import TagFormat
from runtime.messages.message import Message
from runtime.scene import Scene

_KINDS = {True: ("CRC holds", "#1b9e77"), None: ("no CRC", "#7570b3"), False: ("CRC fails", "#d95f02")}


class MessagePlot:
    def __init__(self, path: Path, scene: Scene, title: str, form: TagFormat) -> None:
        self._path, self._scene, self._title, self._bits = path, scene, title, form.message_bits
        self._figure = new_figure(path, 11 if scene.locates else 7, 5)
        self._messages: deque[Message] = deque(maxlen=MOST_ESTIMATES)

    def add(self, message: Message) -> None:
        self._messages.append(message)

    def save(self) -> None:
        times, *floor = self._figure.subplots(1, 1 + self._scene.locates, squeeze=False)[0]
        for axes in floor:
            draw_site(axes, self._scene)
        for crc_ok, (label, colour) in _KINDS.items():
            if chosen := [each for each in self._messages if each.crc_ok is crc_ok]:
                starts, ends = zip(*((m.start_s, m.start_s + self._bits / m.bit_rate_hz) for m in chosen), strict=True)
                times.hlines([each.snr_db for each in chosen], starts, ends, colour, linewidth=5, label=label)
                for axes in floor:
                    axes.scatter(*zip(*(each.position for each in chosen), strict=True), s=18, c=colour, zorder=3)
        times.set(xlabel="time (s)", ylabel="SNR of one entry (dB)")
        times.margins(y=2)
        self._figure.suptitle(f"{self._title}: {len(self._messages)} messages", parse_math=False)
        if self._messages or floor:
            self._figure.legend(loc="outside lower center", ncols=5, frameon=False)
        save_figure(self._figure, self._path)
