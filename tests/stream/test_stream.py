import itertools
import threading
import time

import numpy as np
import pytest

from runtime import GeoframeWarning, InputError
from runtime.common.sources import Numbered
from runtime.stream.backlog import Backlog
from runtime.stream.batching import Batches


def test_results_come_in_order_even_from_a_reused_buffer(edge, tags):
    frames, buffer = tags.at(-20), np.empty((64, 32, 16), np.complex64)
    results = list(stream := edge.stream(np.copyto(buffer, frame) or buffer for frame in frames))
    assert ([each.frame for each in results], stream.received, stream.dropped) == (list(range(8)), 8, 0)
    np.testing.assert_array_equal([each.position for each in results], edge(frames).position)


def test_bad_frames_raise_or_go_to_on_error(edge, tags):
    good = tags.at(-20)[0]
    frames, errors = [good, good * np.nan, good.real, good, tags.at(-20), good], []
    stream = edge.stream(frames, on_error=lambda *error: errors.append(error))
    assert ([each.frame for each in stream], [number for number, _ in errors], stream.failed) == (
        [0, 3, 5],
        [1, 2, 4],
        3,
    )
    with pytest.raises(InputError, match="frame 1 holds NaN"):
        list(edge.stream(frames))


def test_under_overload_the_oldest_are_dropped_and_counted(edge, tags):
    frame, sent = tags.at(-20)[0], threading.Event()

    def source():
        yield from [frame] * 30
        sent.set()

    stream = edge.stream(source(), queue=4, drop=True)
    assert sent.wait(30)
    with pytest.warns(GeoframeWarning, match="being dropped"):
        assert [each.frame for each in stream] == [26, 27, 28, 29]
    assert (stream.received, stream.dropped) == (4, 26)


def test_by_default_a_full_queue_holds_the_source_up(edge, tags):
    taken = itertools.count()
    stream = edge.stream((frame for frame in itertools.repeat(tags.at(-20)[0]) if next(taken) >= 0), queue=3)
    next(stream)
    stream.finish()
    assert 1 + len(list(stream)) == stream.received <= 4
    assert (stream.dropped, next(taken) <= 5) == (0, True)


@pytest.mark.parametrize(("bound", "largest"), [(0.0, 1), (60.0, 5)])
def test_batches_take_what_waits_within_the_latency_bound(edge, tags, bound, largest):
    sizes, backlog = [], Backlog(tags.at(-20)[:, None], lambda frame: frame, 8, drop=False)
    while not backlog._ended:
        time.sleep(0.001)
    batches = Batches(lambda frames: sizes.append(len(frames)) or edge(frames), bound, max_batch=5)
    while batches(backlog):
        pass
    assert (sum(sizes), max(sizes)) == (8, largest)


@pytest.mark.filterwarnings("ignore:frames are being dropped", "ignore:the model explains only")
def test_groups_follow_frame_numbers_and_survive_a_failing_source(edge, tags):
    frames, results = tags.at(-20), []

    def source():
        yield from (Numbered(number, frames[number]) for number in (0, 1, 3, 5, 6))
        raise InputError("cut short")

    with pytest.raises(InputError, match="cut short"):
        results.extend(stream := edge.stream(source(), fuse=3))
    expected = [edge.fuse(frames[group]).position for group in ([0, 1], [0, 1], [3, 5], [3, 5], [6])]
    np.testing.assert_array_equal([each.position for each in results], expected)
    assert stream.dropped == 2


@pytest.mark.parametrize(("capacity", "expected"), [(64, 5), (6, 3)])
def test_lingering_ends_at_the_frames_wanted_or_at_half_the_queue(capacity, expected):
    more, done = threading.Event(), threading.Event()

    def source():
        more.wait(30)
        yield from range(expected)
        done.wait(30)
        yield expected

    backlog = Backlog(source(), lambda frame: frame, capacity, drop=True)
    threading.Timer(0.05, more.set).start()
    backlog.linger(5, patience_s=60)
    assert more.is_set()
    assert [item.frame for item in backlog.take(64)] == list(range(expected))
    done.set()


def test_a_burst_is_gathered_but_a_slow_source_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("runtime.stream.backlog._BURST_GAP_S", 30.0)
    more = threading.Event()

    def source():
        yield from range(2)
        more.wait(30)
        yield from range(2, 6)
        threading.Event().wait(30)

    backlog = Backlog(source(), lambda frame: frame, 64, drop=False)
    while len(backlog._waiting) < 2:
        time.sleep(0.001)
    threading.Timer(0.05, more.set).start()
    assert [item.frame for item in backlog.take(4, patience_s=60)] == [0, 1, 2, 3]
    while len(backlog._waiting) < 2:
        time.sleep(0.001)
    backlog._in_burst = False
    assert [item.frame for item in backlog.take(4, patience_s=60)] == [4, 5]
