"""The warnings that a receiver gives, each only once."""

from collections.abc import Iterable

ROOM = (
    "a frame is ruled by something that is not a tag: the direct path or the room, which do not change, or what is "
    "left of them. No tag is detected in it. Pass suppress=True, or --suppress, to take them out"
)
SECOND_TAG = (
    "a frame holds more than one tag, and only the strongest is reported. Use `tags`, or --tags N, for them all"
)
OUT_OF_STEP = (
    "something switches like a tag, but not in step with the symbols, so a frame's bits mean nothing. Read a tag that "
    "has a clock of its own with `messages`, or --tag-format FILE"
)
THE_RADIO = (
    "something switches between two states, but no path through a room could give its channel, so it is not detected. "
    "It is likely to be the radio's own filter or gain"
)
POOR_FIT = (
    "the model explains only {fit:.0%} of a tag's energy, so radius95 is widened. The likely causes are multipath, an "
    "array with no calibration, or a wrong scene or axis order"
)
POOR_SITE_FIT = (
    "the survey explains only {fit:.0%} of a tag's energy, so radius95 is widened. The likely causes are a room that "
    "has changed since the survey (new multipath), an array with no calibration, or a wrong scene or axis order"
)
OUTSIDE = (
    "a tag seems to be outside the scene's region, at ({x:.1f}, {y:.1f}), and its result has `outside` set. Enlarge "
    "the region, or check the calibration and the heights"
)
NO_POSITION = "this scene gives no position, since {reason}. A sighting can still be combined with those of others"
ROOM_CHANGED = (
    "the room has changed since the calibration, which explains only {share:.0%} of a frame's static response, so "
    "radius95 is widened for as long as that lasts. If it does last, or the calibration is of another room, calibrate "
    "again"
)
LEVEL = (
    "a frame's level (RMS {level:.3g} after gain_db) is outside the range that the model was trained on ({low:.3g} to "
    "{high:.3g}), so results may be wrong. Set gain_db to the capture's level above the scene's path-loss model, or "
    'calibrate, or use model="edge" with gain_db unset'
)


class Notices:
    """Collects warnings during a call, so that the receiver can give them once it has let go of its lock."""

    def __init__(self) -> None:
        self._raised: set[str] = set()
        #: From each notice that has not been given yet to its text, with its values filled in.
        self._waiting: dict[str, str] = {}

    def __contains__(self, notice: str) -> bool:
        """Whether this notice has ever been raised."""
        return notice in self._raised

    def add(self, notice: str, **values: float | str) -> None:
        """Raise one of the notices above, unless it has been raised before. `values` fill the gaps in its text."""
        if notice not in self._raised:
            self._raised.add(notice)
            self._waiting[notice] = notice.format(**values)

    def extend(self, notices: Iterable[str]) -> None:
        for notice in notices:
            self.add(notice)

    def take(self) -> list[str]:
        """The texts of the notices that were raised since the last call."""
        if ROOM in self._raised:  # the direct path is then why the level is strange, so only that cause is given
            self._waiting.pop(LEVEL, None)
        texts = list(self._waiting.values())
        self._waiting.clear()
        return texts
