import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from runtime import GeoframeWarning, InputError
from runtime.captures.layout import infer_layout

NAMES = ("frame", "symbol", "antenna", "pilot")
PAPER = (64, 32, 16)


@given(
    sizes=st.tuples(st.integers(1, 6), *[st.integers(2, 6)] * 3),
    order=st.permutations(range(4)),
    singletons=st.lists(st.integers(0, 4), max_size=3),
    split=st.booleans(),
)
def test_any_layout_is_read_rightly_or_not_in_silence(sizes, order, singletons, split):
    frames = np.arange(np.prod(sizes)).reshape(sizes) * (1 + 2j)
    stored = frames.transpose(order)
    for axis in singletons:
        stored = np.expand_dims(stored, axis)
    stored = np.stack([stored.real, stored.imag], axis=-1) if split else stored
    stated = infer_layout(stored.shape, not split, sizes[1:], ",".join(NAMES[axis] for axis in order))
    np.testing.assert_array_equal(stated.arrange(stored), frames)
    if len(set(sizes)) == 4:
        np.testing.assert_array_equal(infer_layout(stored.shape, not split, sizes[1:]).arrange(stored), frames)
    else:
        with pytest.raises((InputError, GeoframeWarning), match="--axes"):
            infer_layout(stored.shape, not split, sizes[1:])


def test_64_frames_of_64_symbols_need_axes():
    with pytest.raises(InputError, match="--axes frame,symbol,antenna,pilot or --axes symbol,frame,antenna,pilot"):
        infer_layout((64, *PAPER), True, PAPER)


@pytest.mark.parametrize(
    "axes", ["frames, antennas, time, subcarriers", "fasp", "batch,_,antenna,_,_,symbol,pilot", "F A S P"]
)
def test_axes_can_be_spelt_as_users_would(axes):
    assert str(infer_layout((64, 1, 32, 1, 1, 64, 16), True, PAPER, axes)) == "frame,antenna,symbol,pilot"


@pytest.mark.parametrize(
    ("shape", "is_complex", "axes", "cause"),
    [
        ((5, 64, 32, 15), True, None, "does not fit frames of"),
        ((5, *PAPER), False, None, "real-valued"),
        ((0, *PAPER), True, None, "holds no frames"),
        ((5, *PAPER), True, "antenna,pilot,symbol,frame", "does not fit --axes"),
        ((5, *PAPER), True, "frame,symbol,antenna", "--axes must name"),
        ((5, *PAPER), True, "frame,symbol,antenna,pilot,colour", "--axes must name"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(shape, is_complex, axes, cause):
    with pytest.raises(InputError, match=cause):
        infer_layout(shape, is_complex, PAPER, axes)
