"""The places of a list that show no tag to measure. Each is named and left out, and the rest go on."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from runtime.errors import InputError, warn
from runtime.estimators.suppress import Refusal
from runtime.frontend.checks import FrameError

#: An error names at most this many further places.
_MOST_NAMED = 8


class UnusablePlaceError(InputError):
    """A capture could be read, but shows no one tag that is strong enough. Other places' captures may still do."""


def _spoils_one_place(error: InputError) -> bool:
    """Whether a capture shows no tag, or no source either. Any other error is a fault that the user must mend."""
    if isinstance(error, FrameError):
        no_static = (Refusal.NOTHING_IN_COMMON, Refusal.ONLY_REVERSES)
        return any(error.cause == refusal.error(error.frame).cause for refusal in no_static)
    return isinstance(error, UnusablePlaceError)


class LeftOut:
    """Collects such places. They are reported at the end, so that a mistake which spoils them all is one error."""

    def __init__(self) -> None:
        #: Each one's name, and why it is left out.
        self._places: list[tuple[str, str]] = []

    def __len__(self) -> int:
        return len(self._places)

    def add(self, name: str, cause: str) -> None:
        """Leave a place out."""
        self._places.append((name, cause))

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """Leave the place out if the block finds it unusable. Any other `InputError` is raised with its name."""
        try:
            yield
        except InputError as error:
            if not _spoils_one_place(error):
                raise InputError(f"{name}: {error}") from error
            self.add(name, str(error))

    def warn(self) -> None:
        """Give a warning for each place."""
        for name, cause in self._places:
            warn(f"{name} is left out: {cause}")

    def error(self, shortfall: str) -> InputError:
        """The error for when too few places remain, as `shortfall` says. It gives the commonest cause in full."""
        counts = Counter(cause for _, cause in self._places)
        commonest = max(self._places, key=lambda place: counts[place[1]])
        name, cause = commonest
        text = f"too few places remain: {shortfall}. {name}: {cause}"
        others = [place[0] for place in self._places if place is not commonest]
        if others:
            text += f". Also left out: {', '.join(others[:_MOST_NAMED])}"
        if len(others) > _MOST_NAMED:
            text += f", and {len(others) - _MOST_NAMED} more"
        return InputError(text)
