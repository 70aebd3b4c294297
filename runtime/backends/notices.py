"""The warnings that a receiver gives, each only once."""

ROOM = (
    "a frame is ruled by something that is not a tag: the direct path or the room, which do not change, or what is "
    "left of them. No tag is detected in it. Pass suppress=True, or --suppress, to take them out"
)
SECOND_TAG = (
    "a frame holds more than one tag, and only the strongest is reported. Use `tags`, or --tags N, for them all"
)
POOR_FIT = (
    "the model explains only {fit:.0%} of a tag's energy, so radius95 is widened. The likely causes are multipath, an "
    "array with no calibration, or a wrong scene or axis order"
)
POOR_SITE_FIT = (
    "the survey explains only {fit:.0%} of a tag's energy, so radius95 is widened. The likely causes are a room that "
    "has changed since the survey (new multipath), an array with no calibration, or a wrong scene or axis order"
)
ROOM_CHANGED = (
    "the room has changed since the calibration, which explains only {share:.0%} of a frame's static response, so "
    "radius95 is widened. Calibrate again"
)


class Notices:
    def __init__(self) -> None:
        self._given: set[str] = set()
        self._waiting: list[str] = []
        self._unless: dict[str, str] = {}

    def __contains__(self, notice: str) -> bool:
        return notice in self._given

    def add(self, notice: str, **values: float) -> None:
        if notice not in self._given:
            self._given.add(notice)
            self._waiting.append(notice.format(**values) if values else notice)

    def add_unless(self, notice: str | None, cause: str) -> None:
        """A notice that is dropped if `cause`, which would explain it, has been given by the end of the call."""
        if notice:
            self._unless[notice] = cause
            self.add(notice)

    def take(self) -> list[str]:
        waiting, self._waiting = self._waiting, []
        return [notice for notice in waiting if self._unless.get(notice) not in self._given]
