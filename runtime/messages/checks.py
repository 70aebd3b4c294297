"""Tests of whether some demodulated bits are a message, and the causes for which they may not be."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.clock import likelihood_gain
from runtime.messages.codes import Demodulator, Integral, LineCode, LineDemodulator, Soft

#: A CRC of this many bits vouches for a message by itself.
STRONG_CRC_BITS = 16
#: A preamble may have this share of its symbols wrong.
_MOST_WRONG = 0.125
#: Noise can explain wrong symbols whose log-likelihood ratios add up to no more than this.
_MOST_DOUBT = 14.0
#: Some bits are silent if theirs add up to more than this. One bit does, where the others are clear.
_SILENCE = 10.0
#: The chance that noise, matched to whichever bits suit it best, is as strong as a message must be.
_FALSE_MESSAGES = 1e-9
#: A bit is lost if erasures leave no more than this share of what decides it.
LEAST_RECEIVED = 0.2
#: A bit is not the tag's switching if it has less than this share of the usual strength.
RESTING_STRENGTH = 0.5
#: So many bits show that a tag is at rest. A plain code needs more, since its equal bits look the same.
_REST_BITS = 3
_PLAIN_REST_BITS = 6


class Cause(Enum):
    """Why a preamble gave no message. The values are the keys of `Messages.rejected`."""

    #: The estimates end, or have a gap, within the message.
    CUT_OFF = "cut_off"
    #: The tag stops switching before the message's end.
    STOPS_EARLY = "stops_early"
    #: The length field gives a length that the format does not allow.
    BAD_LENGTH = "bad_length"
    #: The bits are too weak, or are not in this code.
    UNCLEAR = "unclear"
    #: The preamble is short and has other switching around it, so it may be a part of something else.
    AMID_SWITCHING = "amid_switching"


class PreambleMatch(Enum):
    EXACT = 3
    #: Some symbols are wrong, but no more than noise explains.
    NOISY = 2
    #: A few symbols are clearly wrong.
    DAMAGED = 1
    ABSENT = 0


def match_preamble(demodulate: Demodulator, bits: Array, edges: Array) -> PreambleMatch:
    """How well the samples between some edges hold these known bits."""
    agreement = demodulate.agreement(bits, edges)
    wrong = agreement[agreement <= 0]
    if not len(wrong):
        return PreambleMatch.EXACT
    if len(wrong) > _MOST_WRONG * len(agreement):
        return PreambleMatch.ABSENT
    symbol_noise = demodulate.noise(edges) * len(bits) / len(agreement)
    doubt = -2 * likelihood_gain(np.abs(agreement), symbol_noise) * wrong.sum()
    return PreambleMatch.NOISY if doubt <= _MOST_DOUBT else PreambleMatch.DAMAGED


def is_above_noise(log_likelihood_ratio: float, beams: int, free_bits: int) -> bool:
    """By the Laurent-Massart bound on a gamma's tail, and the union bound over the bits that were free to be chosen."""
    exponent = free_bits * math.log(2) - math.log(_FALSE_MESSAGES)
    return log_likelihood_ratio > beams + exponent + math.sqrt(2 * beams * exponent)


def silent_bits(strength: Array, received: Array, preamble_bits: int, noise: float) -> int:
    """The length of the clearest run of bits in which the tag is silent, by Page's CUSUM test, or 0 if none is clear.

    `received` is the share of each bit that was not erased. `noise` is the variance that noise gives to a strength.
    """
    usual = strength[:preamble_bits].sum() / max(received[:preamble_bits].sum(), LEAST_RECEIVED)
    shortfalls = (RESTING_STRENGTH * usual * received - strength)[preamble_bits:]
    log_ratios = likelihood_gain(strength[:preamble_bits], noise) * shortfalls
    sums = np.concatenate([[0], np.cumsum(log_ratios)])
    rises = sums - np.minimum.accumulate(sums)
    end = int(rises.argmax())
    return end - int(sums[: end + 1].argmin()) if rises[end] > _SILENCE else 0


def received_shares(code: LineCode, received: Array, edges: Array) -> Array:
    """(bits,) the share of what decides each bit that was not erased, whichever value the bit has."""
    bits = len(edges) - 1
    if edges[0] >= 0 and edges[-1] <= len(received) and received[int(edges[0]) : math.ceil(edges[-1])].all():
        return np.ones(bits)
    # A message of all ones is demodulated whole, and again with each chip scaled by the share of it that is there.
    chip_edges = code.chip_edges(edges)
    states = code.states(np.ones(bits))
    thinned = states * Integral(received)(chip_edges) / np.diff(chip_edges)
    in_chips = np.linspace(0, len(states), bits + 1)
    return LineDemodulator(code, thinned)(in_chips).values / LineDemodulator(code, states)(in_chips).values


def rest_bits(code: LineCode) -> int:
    """How many bits beside a message are looked at. They start one bit after its end, to allow for a stop bit."""
    return _PLAIN_REST_BITS if code.is_plain else _REST_BITS


class Surroundings(NamedTuple):
    """What the tag does beside a message."""

    rests_before: bool
    rests_after: bool
    #: False if the bit before the message was erased, or came before the first estimate.
    is_received_before: bool
    #: Whether that bit is the same as the preamble's first.
    repeats_first_bit: bool


def surroundings(code: LineCode, demodulate: Demodulator, received: Array, edges: Array, soft: Soft) -> Surroundings:
    """A tag rests where it sends no valid bits, as in Gen2's pilot tone too. In a plain code, equal bits count."""
    period = edges[1] - edges[0]
    steps = period * np.arange(rest_bits(code) + 2)
    beside = demodulate(np.array([edges[0] - steps[::-1], edges[-1] + steps]), len(edges))
    # The first bit on each side is dropped. It has no bit before it to be checked against, or it is the stop bit.
    values = beside.values[:, 1:]
    strength = beside.strength[:, 1:]
    least_strength = RESTING_STRENGTH * soft.strength.mean()
    rests = strength.mean(axis=1) < least_strength
    if code.is_plain:
        rests |= np.ptp(np.sign(values), axis=1) == 0

    bit_before = received[max(int(edges[0] - period), 0) : max(int(edges[0]), 0)]
    is_same_bit = values[0, -1] * soft.values[0] > 0 and strength[0, -1] > least_strength
    return Surroundings(bool(rests[0]), bool(rests[1]), bool(bit_before.sum() > period - 2), bool(is_same_bit))
