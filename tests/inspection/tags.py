"""Made-up tags for the search, and ways to run it."""

import numpy as np

from runtime import Scene, TagFormat
from runtime.inspection.draft import draft_text, tag_of
from runtime.inspection.radio import steadied
from runtime.inspection.search import Search
from tests.support import data_sheets as sheet

SYNC = [int(bit) for bit in "1111100110101"]
QUIET = [sheet.REST] * 60
ONE = Scene(antennas=1, pilots=1)
RATE_HZ = 1e5
#: Of a tag whose clock is true, with `data_sheets.on_air`.
STATES_HZ = RATE_HZ / sheet.ESTIMATES


def text(bits):
    return "".join(map(str, bits))


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def fm0(bits):
    states = [sheet.REST]
    for bit in bits:
        states.append(-states[-1])
        states.append(states[-1] if bit else -states[-1])
    return states[1:]


def miller(bits):
    states = [-1 if bits[0] == 0 else 1]
    for before, bit in zip([0, *bits], bits, strict=False):
        states.append(-states[-1] if not bit and not before else states[-1])
        states.append(-states[-1] if bit else states[-1])
    return states[1:]


def fsk(bits, half_periods=(5, 2)):
    return [1 - 2 * (step // half_periods[bit] % 2) for bit in bits for step in range(40)]


def rn16_fm0(bits):
    start = [2 * int(half) - 1 for half in "110100100011"]
    return start + [-state for state in fm0([*bits, 1])]


def rn16_miller(bits, cycles=4):
    halves = [1] * 32 + miller([0, 1, 0, 1, 1, 1, *bits, 1])
    return [half * (-1) ** index for index, half in enumerate(np.repeat(halves, cycles).tolist())]


def in_turn(encode, payloads, protect=sheet.with_crc16, preamble=SYNC, rest=QUIET):
    """The states of one message for each payload of bytes."""
    return QUIET + [state for each in payloads for state in encode(preamble + protect(each)) + rest] + QUIET


def search(estimates, scene=ONE, rate_hz=RATE_HZ, **options):
    estimates = np.asarray(estimates, np.complex64).reshape(-1, scene.antennas, scene.pilots)
    runs = steadied(iter([(estimates, np.arange(len(estimates)) / rate_hz)]), scene, needs_locking=False)
    return Search(scene, 1 / rate_hz, **options)(runs)


def drafted(estimates, folder):
    """The draft's format, and its comments as one line."""
    draft = draft_text(tag_of(search(estimates).bursts), "a.npy")
    (folder / "draft.toml").write_text(draft)
    comments = " ".join(line[2:] for line in draft.splitlines() if line.startswith("#"))
    return TagFormat.load(folder / "draft.toml"), comments
