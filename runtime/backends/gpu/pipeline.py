"""A batch of any size through a GPU backend, with one part uploaded while the part before it is computed.

Suppression and the polish's passes over the frame run on the device, so a frame crosses the bus once. The few frames
that need more are then done again by the chain, on the host.
"""

from typing import Any

import numpy as np

from runtime.backends.notices import ROOM
from runtime.common.arrays import Array
from runtime.frontend.checks import contiguous
from runtime.result import Result, joined


def _finish(chain: Any, lane: Any, frames: Any, first: int, polish: bool, search: bool) -> tuple[Result, Array]:
    """The part's results, and which of its frames must be done again."""
    out, found = chain.backend.collect(lane)
    if not search:
        return chain.finish(frames, None, out, None, first, 1, polish), np.zeros(len(frames), bool)
    mismatch = found.get("mismatch")
    passed = np.zeros(len(frames), bool) if mismatch is None else mismatch < 0
    complaint = (
        chain.levels.complaint(np.where(passed, out.level.max(), out.level), first) if not passed.all() else None
    )
    polished = chain.polish.conclude(out, found["modes"], found["signs"], found["leftover"], mismatch)
    again = passed | (polished.more > 0)
    chain.notices.add_unless(complaint, ROOM)
    if mismatch is not None:
        chain.note_mismatch(mismatch)
        chain.allow_for_hidden_tags(polished)
    return chain.result(out.posterior, polished if polish else out), again


def receive(chain: Any, batch: Any, polish: bool) -> Result:
    """`chain` is a `Chain` whose backend is a `GpuBackend`."""
    search, finished, waiting = polish or chain.conditioning.suppressed, [], None
    if search:
        chain.backend.prepare_search(chain.anchor)
    for first in range(0, len(batch), chain.max_batch):
        part = contiguous(batch[first : first + chain.max_batch])
        submitted = chain.backend.submit(part, search), part, first
        if waiting:
            finished.append(_finish(chain, *waiting, polish, search))
        waiting = submitted
    assert waiting
    finished.append(_finish(chain, *waiting, polish, search))
    result, chain.last_seen = joined([each for each, _ in finished]), []
    for index in np.flatnonzero(np.concatenate([again for _, again in finished])).tolist():
        redone = chain.on_host(contiguous(batch[index : index + 1]), index, polish)
        for name, values in vars(redone).items():
            if values is not None:
                getattr(result, name)[index] = values[0]
    return result
