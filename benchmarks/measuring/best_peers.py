"""Give each peer its best shot: its fastest settings in FP32, and its fastest precision within our INT8 limits.

A peer is a general-purpose runtime on a plain implementation of the same network.
"""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from benchmarks.measuring.turns import TURN_S, timed
from export.agreement import Case, Difference, difference_by_frame, reference_case
from runtime.cli.command import say
from runtime.common.arrays import Array
from runtime.models.folder import Model

if TYPE_CHECKING:  # it needs torch, which a race with no peers does without
    from benchmarks.baselines.peers import Peer

#: The peers are compared with our FP32 on this many groups of four frames at each of ten SNRs.
_GROUPS_AN_SNR = 3


class Entrant(NamedTuple):
    """A peer with one choice of settings."""

    runtime: str
    #: "paper" or "edge".
    network: str
    #: The arguments of its function in `baselines.peers`.
    settings: dict[str, Any]
    receive: "Peer"
    #: The median time of a frame, in a short trial.
    seconds: float

    @property
    def precision(self) -> str:
        return self.settings["precision"]

    @property
    def label(self) -> str:
        return _label(self.runtime, self.network, self.settings)


def _label(runtime: str, network: str, settings: dict[str, Any]) -> str:
    words = [settings["precision"], f"{settings['threads']} threads"]
    words.append("channels first" if settings["channels_first"] else "channels last")
    if settings.get("pinned"):
        words.append("pinned")
    return f"{runtime}, plain {network} network ({', '.join(words)})"


@dataclass
class PeerSearch:
    """Searches for one network. `frames` are what the trials are timed on."""

    network: str
    frames: Array
    threads: int
    #: Every choice that was tried, and in words how it went.
    outcomes: dict[str, str] = field(default_factory=dict)

    def best_entrants(self) -> list[Entrant]:
        """For each runtime, its best in FP32, and its best in a lesser precision if one is within our INT8 limits."""
        try:
            from benchmarks.baselines.peers import LESSER_PRECISIONS, PEERS, settings_of
        except ModuleNotFoundError as error:
            say(f'the peers are left out, as they need {error.name}: in the checkout, run `pip install ".[benchmark]"`')
            return []
        case = reference_case(Model.open(self.network), _GROUPS_AN_SNR, native=True)
        entrants = []
        for runtime in PEERS:
            choices = [settings | {"precision": "fp32"} for settings in settings_of(runtime, self.threads)]
            in_fp32 = self._fastest_within(runtime, choices, case, limits="fp32")
            if not in_fp32:
                continue
            # The threads and the pinning that suited FP32 are kept. The best layout can depend on the precision.
            choices = [
                in_fp32.settings | {"precision": precision, "channels_first": channels_first}
                for precision in LESSER_PRECISIONS[runtime]
                for channels_first in (True, False)
            ]
            lesser = self._fastest_within(runtime, choices, case, limits="int8")
            entrants += [in_fp32, lesser] if lesser else [in_fp32]
        return entrants

    def _fastest_within(self, runtime: str, choices: list[dict[str, Any]], case: Case, limits: str) -> Entrant | None:
        """The fastest choice whose results are within the parity limits of the precision `limits`."""
        started = [self._start(runtime, settings) for settings in choices]
        for entrant in sorted(filter(None, started), key=lambda each: each.seconds):
            found = _difference(entrant.receive, case)
            verdict = "within" if found.passes(limits) else "OUTSIDE"
            self._note(entrant.label, f"{1000 * entrant.seconds:.1f} ms, {verdict} the {limits} limits ({found})")
            if found.passes(limits):
                return entrant
        return None

    def _start(self, runtime: str, settings: dict[str, Any]) -> Entrant | None:
        from benchmarks.baselines.peers import PEERS

        label = _label(runtime, self.network, settings)
        cores = os.sched_getaffinity(0)
        try:
            receive = PEERS[runtime](Model.open(self.network), **settings)
            seconds = float(np.median(timed(receive, self.frames, 2 * TURN_S)))
        except (ImportError, RuntimeError) as error:
            self._note(label, f"it cannot run here: {str(error).splitlines()[0]}")
            return None
        finally:
            os.sched_setaffinity(0, cores)
        self._note(label, f"{1000 * seconds:.1f} ms")
        return Entrant(runtime, self.network, settings, receive, seconds)

    def _note(self, label: str, outcome: str) -> None:
        self.outcomes[label] = outcome
        say(f"{label}: {outcome}")


def _difference(peer: "Peer", case: Case) -> Difference:
    def receive(batch_of_one: Array) -> dict[str, Array]:
        position, bits = peer(batch_of_one[0])
        return {"position": position[None], "bit_logits": np.where(bits, 1.0, -1.0)[None]}

    cores = os.sched_getaffinity(0)
    found = difference_by_frame(receive, 1, case)
    os.sched_setaffinity(0, cores)  # a peer that pins its threads may have pinned ours
    return found
