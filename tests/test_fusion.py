import numpy as np
import pytest

from benchmarks.measuring.trials import draw_trial
from runtime import Receiver
from tests.support.common import errors


@pytest.fixture(scope="module")
def group():
    return draw_trial(0, 3, 8).at(-25)


@pytest.mark.parametrize("size", [2, 3, 8])
def test_fused_logits_are_the_single_frame_ones(paper, group, size):
    fused = paper.fuse(group[:size])
    assert (fused.position.shape, fused.bits.shape, fused.posterior.shape) == ((2,), (size, 63), (64, 32))
    np.testing.assert_array_equal(fused.bit_logits, paper(group[:size]).bit_logits)


@pytest.mark.parametrize("settings", [{}, {"model": "edge", "polish": True}, {"model": "grid"}])
def test_order_and_max_batch_do_not_matter(settings, group):
    order = np.array([5, 2, 7, 0, 1, 6, 3, 4])
    fused, shuffled = (
        Receiver(**settings, backend="cpu").fuse(group),
        Receiver(**settings, backend="cpu", max_batch=3).fuse(group[order]),
    )
    np.testing.assert_allclose(shuffled.position, fused.position, atol=1e-5)
    np.testing.assert_allclose(shuffled.bit_logits, fused.bit_logits[order], atol=1e-4)


def test_a_group_of_one_is_a_single_frame(paper, edge, group):
    for receiver in (paper, edge):
        for frames in (group[0], group[:1]):
            np.testing.assert_array_equal(receiver.fuse(frames).position, receiver(group[0]).position)
            np.testing.assert_array_equal(receiver.fuse(frames).bits, receiver(group[:1]).bits)


def test_more_frames_place_the_tag_better(paper, edge):
    groups = [draw_trial(0, index, 8) for index in range(16)]
    for receiver in (paper, edge):
        one, eight = (np.mean([errors(receiver.fuse(each.at(-30)[:size]), each) for each in groups]) for size in (1, 8))
        assert eight < 0.7 * one
