"""Which of an LTE cell's subframes hold its reference signals (CRS), and how many.

A normal subframe has four symbols with port 0's CRS. A multicast (MBSFN) subframe has only the first. In TDD an uplink
subframe has none, and a special subframe has from one to four. MBSFN patterns can span 32 frames and can change, so no
pattern is assumed. Each subframe is decided by itself: it is the maximum a posteriori (MAP) choice of how many of its
first symbols are there. The prior for each place in a frame is learned from the decisions so far.

Subframes 0 and 5 are always normal. They are called anchors here, and they show what the cell's response is like.
"""

import math

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.iq import lte_signals as lte

#: From one anchor to the next, in subframes.
ANCHOR_SPACING = 5
#: The symbols with CRS in a normal subframe.
_SYMBOLS = 4
#: The subframes of an FDD frame that may be MBSFN.
_FDD_MBSFN = [1, 2, 3, 6, 7, 8]
#: Before any decision, the prior counts each choice as this many subframes, but a normal subframe of FDD as 1.
_FIRST_WEIGHT = 0.05
#: The prior remembers about this many frames.
_MEMORY_FRAMES = 200
#: A symbol's gain is never taken to be known better than this share of the anchors'.
_LEAST_SPREAD = 0.1
#: A symbol with this many times the anchors' power is drowned, as by the uplink of a phone nearby.
_DROWNED_POWER = 4.0
#: That makes it this much less likely to be the cell's, as a natural logarithm.
_DROWNED_PENALTY = 10.0
#: The floor of a power that divides.
_TINY = 1e-30


def _response(anchor_slots: Array) -> Array:
    """The principal component of estimates (count, antennas, pilots), which no jump of phase or gain changes."""
    rows = anchor_slots.reshape(len(anchor_slots), -1).astype(complex)
    _, mixtures = np.linalg.eigh(rows @ rows.conj().T)
    response = mixtures[:, -1].conj() @ rows
    return (response / (np.linalg.norm(response) + _TINY)).reshape(anchor_slots.shape[1:]).astype(np.complex64)


class Subframes:
    """For one cell, which is "FDD" or "TDD"."""

    def __init__(self, duplex: str) -> None:
        #: (places in a frame, numbers of symbols from 0 to 4): what the standard allows, with its first weight.
        self._allowed = np.zeros((lte.SUBFRAMES, _SYMBOLS + 1))
        self._allowed[:, _SYMBOLS] = 1
        if duplex == "FDD":
            self._allowed[_FDD_MBSFN, 1] = _FIRST_WEIGHT
        else:
            self._allowed[np.arange(lte.SUBFRAMES) % ANCHOR_SPACING > 0] = _FIRST_WEIGHT
        #: The same shape: how often each has been seen.
        self._seen = np.zeros_like(self._allowed)

    @property
    def longest_gap_s(self) -> float:
        """The longest time for which the cell usually gives no estimate."""
        usual_symbols = (self._allowed + self._seen).argmax(axis=1)
        has_estimate = np.stack([usual_symbols >= 1, usual_symbols >= 3], axis=1).ravel()
        slots = np.flatnonzero(has_estimate)
        return float(np.diff(slots, append=slots[0] + lte.SLOTS).max() - 1) * lte.SLOT_S

    def _log_likelihoods(self, gains: Array, noises: Array, powers: Array, anchors: Array) -> Array:
        """(subframes, 5), against no symbol being there.

        The symbols' `gains`, the variances of those, and the symbols' `powers` are each (subframes, 4).
        """
        # A subframe is held to the anchors on both sides of it, in case the gain changes between them.
        following = np.searchsorted(anchors, np.arange(len(gains)))
        beside = anchors[np.stack([following - 1, following], axis=1).clip(0, len(anchors) - 1)]
        all_sizes = np.abs(gains.mean(axis=1))
        sizes = all_sizes[beside].min(axis=1, keepdims=True)
        is_drowned = powers > _DROWNED_POWER * powers.mean(axis=1)[beside].max(axis=1, keepdims=True)

        # A tag moves the gain too. Its variance shows in the steps from one anchor to the next.
        by_tag = np.median(np.diff(all_sizes[anchors]) ** 2) / 2 if len(anchors) > 1 else 0
        precisions = 1 / (noises + by_tag + (_LEAST_SPREAD * sizes) ** 2 + _TINY)

        # The subframe's phase is not known. Integrating over it gives a Bessel function, I0, here in its large form.
        correlations = 2 * sizes * np.abs(np.cumsum(gains * precisions, axis=1))
        log_bessel = correlations - np.log1p(2 * math.pi * correlations) / 2
        log_likelihoods = log_bessel - sizes**2 * np.cumsum(precisions, axis=1)
        log_likelihoods -= _DROWNED_PENALTY * np.cumsum(is_drowned, axis=1)
        return np.pad(log_likelihoods, ((0, 0), (1, 0)))

    def _decided(self, log_likelihoods: Array, places: Array, heard: Array) -> Array:
        """The MAP number of symbols in each subframe. The prior then takes one step of expectation-maximisation."""
        with np.errstate(divide="ignore"):
            scores = log_likelihoods + np.log(self._allowed + self._seen)[places]
        posteriors = np.exp(scores - scores.max(axis=1, keepdims=True))
        posteriors /= posteriors.sum(axis=1, keepdims=True)
        self._seen *= math.exp(-len(places) / lte.SUBFRAMES / _MEMORY_FRAMES)
        np.add.at(self._seen, places[heard], posteriors[heard])
        return scores.argmax(axis=1)

    def __call__(self, estimates: Array, heard: Array, first_place: int, symbols: Array) -> Array:
        """Which slots give an estimate, of whole subframes (slots, antennas, pilots) from this place in a frame on.

        `symbols` (pilots,) says which of a slot's two symbols each pilot is in. A slot that has only its first symbol
        is completed, in `estimates`.
        """
        places = (first_place + np.arange(len(estimates) // 2)) % lte.SUBFRAMES
        subframes_heard = heard[0::2] & heard[1::2]
        is_anchor = (places % ANCHOR_SPACING == 0) & subframes_heard
        if not is_anchor.any():
            return np.zeros(len(estimates), bool)
        response = _response(estimates[np.repeat(is_anchor, 2)])

        # For each symbol of each slot: its gain along the response, and that gain's variance by what is left over.
        in_symbol = np.eye(2, dtype=np.float32)[symbols]
        response_energies = row_energies(response.T) @ in_symbol + _TINY
        gains = np.einsum("nmk,mk->nk", estimates, response.conj()) @ in_symbol / response_energies
        powers = np.sum(estimates.real**2 + estimates.imag**2, axis=1) @ in_symbol / response_energies
        freedoms = estimates.shape[1] * in_symbol.sum(axis=0) - 1
        noises = np.maximum(powers - np.abs(gains) ** 2, 0) / freedoms

        log_likelihoods = self._log_likelihoods(
            gains.reshape(-1, _SYMBOLS).astype(complex),
            noises.reshape(-1, _SYMBOLS).astype(float),
            powers.reshape(-1, _SYMBOLS),
            np.flatnonzero(is_anchor),
        )
        counts = self._decided(log_likelihoods, places, subframes_heard)
        # The first two of a subframe's symbols are in its first slot, and the rest in its second.
        in_slots = np.stack([counts, counts - 2], axis=1).ravel().clip(0, 2)
        halves = np.flatnonzero(in_slots == 1)
        estimates[halves] = _completed(estimates[halves], gains[halves, :1, None] * response, symbols)
        return heard & (in_slots > 0)


def _completed(estimates: Array, expected: Array, symbols: Array) -> Array:
    """Estimates whose second symbol is missing, with its pilots made up from their neighbours in the first.

    What is interpolated is the difference from the `expected` response, since that is where a tag is.
    """
    known = np.flatnonzero(symbols == 0)
    missing = np.flatnonzero(symbols == 1)
    above = np.searchsorted(known, missing)
    lower = known[(above - 1).clip(0)]
    upper = known[above.clip(max=len(known) - 1)]
    differences = estimates - expected
    estimates[..., missing] = expected[..., missing] + (differences[..., lower] + differences[..., upper]) / 2
    return estimates
