"""LTE as networks run it, on cells that are written from the standard and share no table with the receiver."""

import numpy as np
import pytest

from runtime.iq import demodulate, lte_cells, lte_signals
from tests.iq.signals import carrier, noise, on_air
from tests.support.common import geoframe
from tests.support.lte_standard import frame, secondary_signal


def cells_in(samples, rate_hz=1.92e6):
    with demodulate(samples, "lte", sample_rate_hz=rate_hz) as estimates:
        return estimates.source.cells


@pytest.mark.parametrize(
    ("identity", "blocks", "size", "tdd", "extended"),
    [(0, 6, 128, None, False), (503, 25, 512, 0, False), (91, 15, 256, None, True), (452, 6, 128, 4, True)],
)
def test_a_cell_is_found_with_its_framing_width_and_offset(identity, blocks, size, tdd, extended):
    rng, rate_hz = np.random.default_rng(identity), size * 15e3
    samples = np.roll(np.tile(frame(rng, identity, blocks, size, extended, tdd), 5), 1234)
    (cell,) = cells_in(samples * carrier(len(samples), -63.3e3 / rate_hz) + 0.3 * noise(rng, len(samples)), rate_hz)
    duplex = "FDD" if tdd is None else "TDD"
    assert (cell.identity, cell.blocks, cell.framing) == (identity, blocks, (duplex, extended))
    assert cell.clocks.offset_hz == pytest.approx(-63.3e3, abs=10)


@pytest.mark.parametrize("later", [0, 60, 5600])
@pytest.mark.parametrize("weaker", [271, 274])
def test_a_weaker_cell_with_the_same_pss_is_found_and_no_ghost(weaker, later):
    rng = np.random.default_rng(0)
    samples = np.tile(frame(rng, 277) + np.roll(frame(rng, weaker), later) / 2, 5)
    assert [cell.identity for cell in cells_in(samples + 0.1 * noise(rng, len(samples)))] == [277, weaker]


@pytest.mark.parametrize(
    ("pattern", "bit_rate_hz"),
    [([(2, 7), (), (1, 3)], 500), ([()] * 9 + [(1, 2, 7)] + [()] * 22, 500), ([(1, 2, 3, 6, 7, 8)], 300)],
    ids=["every 30 ms", "every 320 ms", "all that may be"],
)
def test_mbsfn_of_any_period_loses_no_message(pattern, bit_rate_hz):
    rng = np.random.default_rng(1)
    made = {each: frame(rng, 211, mbsfn=each, load=1) for each in set(pattern)}
    air = on_air("lte", 3, frames=[made[each] for each in pattern], tag_db=-20, bit_rate_hz=bit_rate_hz)
    assert air.read(air.noisy()) == [0, 1, 2]


@pytest.mark.parametrize(
    ("configuration", "dwpts", "uplink", "gap_ms"), [(0, 3, 0, 3.5), (1, 3, 6, 2.5), (6, 10, 0, 3), (2, 3, 0.5, 1.5)]
)
def test_tdd_says_what_bit_rate_it_carries_and_carries_it(configuration, dwpts, uplink, gap_ms):
    rng = np.random.default_rng(2)
    frames = [frame(rng, 68, tdd=configuration, dwpts=dwpts, uplink=uplink) for _ in range(3)]
    bit_rate_hz = round(1e3 / (3 * gap_ms))
    air = on_air("lte", 2, frames=frames, tag_db=-16, bit_rate_hz=bit_rate_hz)
    samples = air.noisy()
    with air.open(samples) as estimates:
        (hint,) = estimates.hints
    assert f"silent for {gap_ms:g} ms at a time, so it can carry a tag of up to about {bit_rate_hz} bit/s" in hint
    assert air.read(samples) == [0, 1]


def test_a_tag_is_read_with_the_extended_prefix_which_is_named(caplog):
    air = on_air("lte", 2, frames=[frame(np.random.default_rng(3), 5, extended=True)])
    with caplog.at_level("INFO", "geoframe"):
        assert air.read(air.noisy()) == [0, 1]
    assert "extended cyclic prefix" in caplog.text


def test_inspect_sees_no_tag_in_what_another_cell_repeats(tmp_path):
    rng = np.random.default_rng(4)
    samples = np.tile(frame(rng, 277) + np.roll(frame(rng, 12), 700) / 3, 60)
    np.save(tmp_path / "a.npy", samples + 0.1 * noise(rng, len(samples)))
    said = geoframe("inspect", tmp_path / "a.npy", "--iq", "lte", "--sample-rate", 1.92e6).stdout.decode()
    assert "Switching:    none found" in said


def test_every_cells_sss_is_the_standards():
    for cell in range(504):
        halves = [secondary_signal(cell, subframe) for subframe in (0, 5)]
        np.testing.assert_array_equal(lte_signals.sss(cell % 3)[cell // 3], halves)


def test_no_ghost_is_confirmed_however_many_proposals_are_tried(monkeypatch):
    monkeypatch.setattr(lte_cells, "_MOST_TRIED", 504)
    rng = np.random.default_rng(5)
    assert [cell.identity for cell in cells_in(np.tile(frame(rng, 277, load=0.1), 5))] == [277]


def test_an_mbsfn_subframe_gives_one_estimate_that_is_whole():
    samples = np.tile(frame(np.random.default_rng(6), 211, mbsfn=(2, 7)), 20)
    with demodulate(samples + 0.3 * np.roll(samples, 2), "lte", sample_rate_hz=1.92e6) as estimates:
        runs = list(estimates.runs())
    values = np.concatenate([run.estimates for run in runs])
    assert set(np.concatenate([run.numbers for run in runs]) % 10) == set(range(10)) - {5}
    assert np.abs(values - values.mean(axis=0)).max() < 0.05 * np.abs(values).mean()


def test_nothing_is_lost_while_a_cell_is_found_again():
    air = on_air("lte", 3, tag_db=-18)
    assert air.read(np.delete(air.noisy(), np.s_[air.at(1, -8) : air.at(1, -8) + 3333], axis=1)) == [0, 1, 2]
