"""The priors and thresholds that more than one copy of a stage needs: NumPy, C, CUDA and the graphs read them here."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Amplitudes are after matched filtering, over the noise's standard deviation. Evidence is a log Bayes factor."""

    # Suppression.
    #: The first round locks this many symbols to the first one. Each delay is refined by this many Newton steps.
    primer: int = 8
    newton_steps: int = 3
    #: Rounds end at the first number, when all but the second share is static, or when one gains less than that.
    lock_rounds: int = 5
    settled_share: float = 0.01
    #: A gain below this is that of a symbol or an antenna that was lost.
    least_gain: float = 1e-6
    #: An antenna jumps if its gain ever leaves the others' by this share, and by this many standard deviations.
    jump: float = 0.15
    jump_deviations: float = 6.0
    #: With fewer pilots than this, a gain of its own would take most of an antenna's tag too.
    own_gain_pilots: int = 4
    #: Gains only reverse if their steps agree by less than this, and twice their steps by more, over so many symbols.
    reversal_agreement: float = 0.8
    reversal_symbols: int = 13
    #: A frame's static response must match a calibration's by this share of its power.
    same_room: float = 0.8

    # Noise that is not white.
    #: Its colour is measured on as many symbols as this many products of two entries allow.
    colour_work: int = 200_000
    #: Shares of a usual symbol's energy that are taken as white: in weighing signs, and in the search for them.
    noise_loading: float = 0.1
    search_loading: float = 2.0
    #: The search takes so many steps of this gain with soft signs, and then turns over up to so many, one at a time.
    sign_steps: int = 6
    sign_gain: float = 4.0
    sign_flips: int = 8
    #: A radio's own changes of state come as steps and stray packets. Signs that look so are not believed.
    most_lopsided: float = 0.6
    fewest_reversals: float = 0.2

    # Tracking.
    #: A tag is lost if its amplitude changes by this share, beyond chance.
    amplitude_share: float = 0.3
    #: It has jumped if its squared shift, in standard deviations, passes the first. It lags if the trend's passes
    #: the second.
    track_surprise: float = 40.0
    track_lag: float = 1.6
    #: The frames over which its amplitude, its carrier offset and that trend are averaged.
    track_inertia: float = 8.0
    #: The channel is averaged until each entry is this far above its noise, for at most this many frames.
    track_snr: float = 20.0
    track_frames: float = 128.0

    # The search for peaks of the likelihood.
    #: Starting points taken from the network's posterior, and from the scan.
    proposed_seeds: int = 3
    scanned_seeds: int = 4
    #: The most steps that refine a peak's path, that fit its symbols, and that match it to its whole channel.
    geometry_steps: int = 6
    symbol_steps: int = 2
    channel_rounds: int = 5
    #: The most paths that a channel is resolved into, and the most of those that may be the direct one.
    most_paths: int = 8
    most_candidates: int = 3
    #: The posterior's cells: across the region at first, around it on each side, at most, and the most halvings.
    cells_across: int = 12
    cells_around: int = 2
    most_cells: int = 768
    most_halvings: int = 14

    #: A peak whose evidence is below `prune_ratio * best - prune_margin` is given up.
    prune_ratio: float = 0.4
    prune_margin: float = 6.0
    #: Over a frame, a beam's energy exceeds the evidence of its peak by between these two for each symbol.
    least_overhead: float = 0.8
    most_overhead: float = 1.7
    #: A path has settled when a step would gain less evidence than this, and signs when they correlate by this much.
    settled_gain: float = 0.05
    settled_signs: float = 0.97
    #: A beam counts as another if this share of it lies outside the beams before it.
    new_beam: float = 0.02
    #: Waveforms that correlate by more than this are of one tag.
    same_tag: float = 0.75
    #: What is taken off the evidence for fitting a tag's whole channel, and not one path.
    whole_channel_cost: float = 17.0
    #: Added to each waveform's energy, so that two tags with the same signs share their channel and stay finite.
    waveform_ridge: float = 0.01

    # Symbols.
    least_amplitude: float = 0.3
    #: The noise power is at least this share of the frame's, which caps the SNR at 50 dB.
    least_noise: float = 1e-5
    #: The prior on the carrier offset: zero, or with these odds uniform within the limit (rad a symbol).
    cfo_odds: float = 0.1
    cfo_limit: float = math.pi / 4
    #: The prior odds of a payload that is mostly one sign, with the cost of fitting its balance.
    lopsided_odds: float = 0.01
    #: The prior on the amplitude is uniform in its logarithm, over this span (55 dB).
    log_amplitude_span: float = 6.3
    #: Soft signs are taken to be at least this sure, so that a step from a poor start stays finite.
    least_certainty: float = 0.3
    #: Bounds a bit's logit at about 12, beyond which float32 signs carry no more information.
    sign_floor: float = 1e-5
    #: A test of a residual allows this many standard deviations, which noise passes in about one frame of 100,000.
    deviations: float = 4.5
    #: Symbols are two points while their errors, along and in all, are within these shares of the tag's power.
    error_along: float = 0.12
    error_in_all: float = 0.3
    #: A constant must be this much likelier than a tag, with no symbol this surely reversed, to count as steady.
    steady_margin: float = 12.0

    # Paths.
    #: A path counts when its energy, in noise units, is this far above the log of the number of resolution cells.
    path_margin: float = 8.3
    #: A path weaker than this share of the whole channel is left in the residual.
    least_path_share: float = 0.01
    #: While paths are being added, they have settled when a step gains less than this share of what a path needs.
    settled_path_share: float = 0.3
    #: A Gauss-Newton step goes at most this share of a resolution cell.
    step_reach: float = 1 / 3
    #: A channel is denoised by keeping its beams above this energy.
    beam_threshold: float = 3.5
    #: Energy is diffuse multipath when it is this many standard deviations above the noise's.
    diffuse_deviations: float = 3.0
    #: Suppression is taken to leave at least this share of a tag.
    least_kept: float = 0.02

    # Position.
    #: The shift by unresolved paths, in resolution cells of delay and of direction, if they hold all the energy.
    delay_shift: float = 0.25
    direction_shift: float = 0.1
    #: An early path with this share of the strongest one's energy is as likely real as an artefact of the fit.
    credible_share: float = 0.06
    #: A lone second path that is only this far above the threshold, in noise units, is as likely noise as real.
    lone_margin: float = 5.0
    #: A path that is less likely than this to be the direct one is not considered.
    least_chance: float = 0.01
    #: A path is doubted when the best place for it loses this much evidence. Cells that lose more are dropped.
    misfit_allowed: float = 9.0
    cell_margin: float = 12.0
    #: A path that loses more evidence than this shows that the scene is off, which is then allowed so many metres.
    misfit_expected: float = 4.0
    survey_error_m: float = 0.07
    #: The direct path is blocked with probability 1/2 at the first of these fits, and never above the second.
    blocked_fit: float = 0.1
    unblocked_fit: float = 0.28
    #: Below the first share of a tag's energy a fit is poor. Above the second, its level follows the path-loss law.
    poor_fit: float = 0.75
    clean_fit: float = 0.9
    #: An array's side lobe is considered unless it loses this much evidence.
    lobe_margin: float = 40.0
    #: No model of a channel is trusted to better than this share of its energy, in telling lobes apart.
    model_error: float = 1e-3
    #: A stated gain is as likely exact as off by this relative error, and is wrong altogether with this probability.
    gain_error: float = 0.06
    gain_doubt: float = 0.01
    #: The prior density outside the region, relative to inside, and the distance over which it falls by e.
    outside_density: float = 0.02
    outside_scale_m: float = 0.5
    #: The Bayes factor of "too weak to see", under which the position is left to the network's posterior.
    unseen_evidence: float = 0.03
    coverage: float = 0.95
    #: If a share x of the static response is unexplained, the restored timing is off by about x times this many cells.
    timing_error: float = 0.5

    # Decisions.
    #: The Bayes factor over noise alone above which a tag counts as detected. Chosen on validation frames.
    detection_factor: float = 3.0
    #: Evidence that a second tag needs, and evidence that noise alone never gives.
    further_evidence: float = 6.0
    sure_evidence: float = 25.0


TUNING = Tuning()
#: The evidence above which a tag counts as detected.
DETECTED = math.log(TUNING.detection_factor)


def path_threshold(cells: int) -> float:
    """The energy that noise alone gives to a path in one of so many resolution cells, about once in 200 frames."""
    return math.log(cells) + TUNING.path_margin


def energy_threshold(symbols: float, beams: int, frames: float = 1000.0) -> float:
    """The energy over a frame that noise alone gives to some beam about once in `frames` (Wilson-Hilferty)."""
    deviations = math.sqrt(2 * math.log(frames * beams / 10))
    return symbols * (1 - 1 / (9 * symbols) + deviations / (3 * math.sqrt(symbols))) ** 3


def strength_threshold(symbols: int, beams: int, frames: float = 200.0) -> float:
    """The same for a beam's strength: its energy plus the part of that along one axis, as BPSK has."""
    return 2 * energy_threshold(symbols / 2, 3 * beams, frames)


def doubt_threshold(symbols: int, beams: int) -> float:
    """A scan whose strongest beam is below this may have missed the tag, so a network's proposal is worth having."""
    return strength_threshold(symbols, beams, frames=1e7)
