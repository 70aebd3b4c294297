"""The priors and thresholds of the estimators, which their copies in NumPy, C, CUDA and the graphs all read here.

setup.py parses this file to write the C struct, so it must hold just one class, whose fields are `int` or `float`.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Every shared prior and threshold, by stage.

    An amplitude is that after matched filtering, over the noise's standard deviation. Evidence is the natural logarithm
    of a Bayes factor. An entry is one antenna at one pilot, and a beam is the matched filter for one direction and one
    delay. A tag's signs are its BPSK symbols, and a soft sign is the expected value of one.
    """

    # Suppression.
    #: The first round of locking aligns only this many symbols with the first one, to get a reference with less noise.
    primer: int = 8
    #: The number of Newton steps that refine each symbol's timing offset.
    newton_steps: int = 3
    #: The most rounds of locking a frame's symbols to their mean.
    lock_rounds: int = 5
    #: Locking stops once less than this share of the energy is not static, or a round gains less than this share.
    settled_share: float = 0.01
    #: A symbol or an antenna whose gain is below this was lost.
    least_gain: float = 1e-6
    #: An antenna jumps if its gain ever differs from the common gain by more than this share. Between frames, antennas
    #: are aligned one by one if those that jump hold more than this share of the power.
    jump: float = 0.15
    #: That difference must also be more than this many standard deviations of the antenna's noise.
    jump_deviations: float = 6.0
    #: An antenna that jumps gets a gain of its own only with at least this many pilots. With fewer, fitting that gain
    #: would remove most of the tag's signal too.
    own_gain_pilots: int = 4
    #: The symbols' gains are only a tag's sign reversals if the unit phasors of their steps average less than this in
    #: magnitude, while the squares of those phasors average more.
    reversal_agreement: float = 0.8
    #: The fewest symbols on which that test for reversals is believed.
    reversal_symbols: int = 13

    # Noise that is not white.
    #: The budget, in products of two entries, for measuring the noise's colour. It limits how many symbols are used.
    colour_work: int = 200_000
    #: The diagonal loading of the symbols' Gram matrix when signs are scored, as a share of a usual symbol's energy.
    noise_loading: float = 0.1
    #: The diagonal loading of that matrix in the search that proposes the signs, in the same unit.
    search_loading: float = 2.0
    #: The number of steps in that search. Each predicts every symbol's soft sign from the others.
    sign_steps: int = 6
    #: A step scales its predictions to this RMS, and then clips them to [-1, 1].
    sign_gain: float = 4.0
    #: After the search, the most signs that are flipped, one at a time, to lower the cost.
    sign_flips: int = 8
    #: Signs are not believed if they correlate by more than this with what is already removed, such as a constant. A
    #: radio's stray packets look so.
    most_lopsided: float = 0.6
    #: Signs are not believed if fewer than this share of their transitions are reversals. A step in a radio's state
    #: looks so.
    fewest_reversals: float = 0.2

    # Tracking.
    #: A track is lost if the tag's amplitude changes by more than this share, beyond what noise explains.
    amplitude_share: float = 0.3
    #: A tag has jumped if the square of its channel's shift, in standard deviations, is above this.
    track_surprise: float = 40.0
    #: A track lags, and halves its memory, if the square of the running mean of that shift is above this.
    track_lag: float = 1.6
    #: The time constant, in frames, of the running means of that shift, of the amplitude and of the carrier offset.
    track_inertia: float = 8.0
    #: A track averages its channel over enough frames to bring each entry to this SNR, as a power ratio.
    track_snr: float = 20.0
    #: The most frames over which it averages the channel.
    track_frames: float = 128.0

    # The search for peaks of the likelihood.
    #: The most starting points that are taken from the network's posterior.
    proposed_seeds: int = 3
    #: The most starting points that are taken from the scan of the beams.
    scanned_seeds: int = 4
    #: The most Gauss-Newton steps that refine a path's delay and direction.
    geometry_steps: int = 6
    #: The number of steps that refine the amplitude, phase and carrier offset of a tag's symbols.
    symbol_steps: int = 2
    #: The most rounds of fitting a tag's whole channel and its signs in turn.
    channel_rounds: int = 5
    #: The most paths that a channel is resolved into.
    most_paths: int = 8
    #: The most of those paths that are considered as the direct one.
    most_candidates: int = 3
    #: The posterior over position starts as a grid with this many cells along each side of the region.
    cells_across: int = 12
    #: That grid reaches this many cells beyond the region, on each side.
    cells_around: int = 2
    #: The grid is made no finer if that would give it more than this many cells.
    most_cells: int = 768
    #: The most times that the sides of its cells are halved.
    most_halvings: int = 14

    #: A peak is given up if its evidence is below this share of the best peak's, less `prune_margin`.
    prune_ratio: float = 0.4
    #: The evidence by which a peak may fall short of `prune_ratio` times the best peak's, and still be kept.
    prune_margin: float = 6.0
    #: A beam's energy over a frame is taken to exceed its peak's evidence by at least this for each symbol.
    least_overhead: float = 0.8
    #: That excess is taken to be at most this for each symbol. The two bounds prune seeds before they are fitted.
    most_overhead: float = 1.7
    #: A path has settled when a Gauss-Newton step gains less evidence than this.
    settled_gain: float = 0.05
    #: A tag's signs have settled when they correlate by more than this with those of the round before.
    settled_signs: float = 0.97
    #: A beam adds a new dimension if more than this share of its energy is outside the span of the beams before it.
    new_beam: float = 0.02
    #: Two waveforms that correlate by more than this are of one tag.
    same_tag: float = 0.75
    #: The evidence that is charged for fitting a tag's whole channel, and not just one path.
    whole_channel_cost: float = 17.0
    #: The ridge added to each waveform's energy in the least-squares fit of several tags' channels. With it, two tags
    #: that have the same signs share their channel, and the fit stays finite.
    waveform_ridge: float = 0.01

    # Symbols.
    #: A tag's fitted amplitude is taken to be at least this.
    least_amplitude: float = 0.3
    #: The noise power is taken to be at least this share of the frame's, which caps the SNR at 50 dB.
    least_noise: float = 1e-5
    #: The prior odds that a tag has a carrier frequency offset (CFO), against its having none.
    cfo_odds: float = 0.1
    #: Such an offset is uniform within plus or minus this many radians a symbol.
    cfo_limit: float = math.pi / 4
    #: The prior odds of a payload that is mostly one sign. They include the cost of fitting its balance.
    lopsided_odds: float = 0.01
    #: The prior on the amplitude is uniform in its natural logarithm, over this span (55 dB).
    log_amplitude_span: float = 6.3
    #: The mean square of the soft signs is taken to be at least this, so that a step from a poor start stays finite.
    least_certainty: float = 0.3
    #: Added above and below the ratio in a bit's logit, to bound it at about 12, the most that float32 signs resolve.
    sign_floor: float = 1e-5
    #: A test of a residual allows this many standard deviations, which noise exceeds in about one frame of 100,000.
    deviations: float = 4.5
    #: Symbols count as BPSK only if their mean squared error along the tag's axis, beyond the noise's, is within this
    #: share of the tag's power.
    error_along: float = 0.12
    #: The same limit, for their error along that axis and across it together.
    error_in_all: float = 0.3
    #: Symbols count as a constant, and not a tag, if a constant has this much more evidence, and no single symbol has
    #: this much evidence of being reversed.
    steady_margin: float = 12.0

    # Paths.
    #: A path counts when its energy, in noise units, is this far above the log of the number of resolution cells.
    path_margin: float = 8.3
    #: A path with less than this share of the whole channel's energy is left in the residual.
    least_path_share: float = 0.01
    #: While paths are being added, they have settled when a step gains less than this share of a new path's threshold.
    settled_path_share: float = 0.3
    #: A Gauss-Newton step goes at most this share of a resolution cell.
    step_reach: float = 1 / 3
    #: Denoising a channel scales each beam by 1 - beam_threshold / energy, or by 0 if that is negative.
    beam_threshold: float = 3.5
    #: Energy counts as diffuse multipath when it is this many standard deviations above the noise's.
    diffuse_deviations: float = 3.0
    #: Suppression is taken to leave at least this share of a tag's energy.
    least_kept: float = 0.02

    # Position.
    #: The standard deviation that unresolved paths add to a path's delay, in resolution cells, if they hold all the
    #: energy. Its square is scaled by the share that they do hold.
    delay_shift: float = 0.25
    #: The same for a path's direction cosines and its curvature.
    direction_shift: float = 0.1
    #: No curvature is known better than this, in resolution cells. Antennas that are off by two degrees, or by a
    #: quarter of a decibel, can bend a wavefront that much.
    curvature_error: float = 0.02
    #: A path with this share of the strongest one's energy is as likely to be real as to be an artefact of the fit.
    credible_share: float = 0.06
    #: The weaker of just two paths is as likely noise as real when its energy is this far above `path_threshold`.
    lone_margin: float = 5.0
    #: A path whose probability of being the direct one is below this is not considered.
    least_chance: float = 0.01
    #: A path's misfit is the evidence that it loses at the position that suits it best. A misfit beyond this, on the
    #: posterior's first grid, lowers its chance of being the direct path.
    misfit_allowed: float = 9.0
    #: A cell of the posterior is dropped if its log probability is more than this below the best cell's.
    cell_margin: float = 12.0
    #: A misfit above this shows that the scene's stated places are off, by as much as it takes to explain the rest.
    misfit_expected: float = 4.0
    #: They are taken to be off by no more than this, unless the scene's own tolerance is more.
    most_survey_error_m: float = 0.25
    #: A fit is the share of a tag's energy in its direct path. At this fit or less, that path is taken to be blocked
    #: with probability 1/2.
    blocked_fit: float = 0.2
    #: At this fit or more, the direct path is taken not to be blocked. The probability is linear in between.
    unblocked_fit: float = 0.33
    #: A fit below this is reported as poor, if the rest of the energy is multipath and not noise.
    poor_fit: float = 0.75
    #: Above this fit a tag is taken to be one clean path, whose level follows the path-loss law.
    clean_fit: float = 0.9
    #: A side lobe of the array is considered as a path's true direction unless it loses this much evidence.
    lobe_margin: float = 40.0
    #: In telling lobes apart, at least this share of a channel's energy is taken to be outside any model of it.
    model_error: float = 1e-3
    #: A stated gain is as likely to be exact as to have a relative error with this standard deviation.
    gain_error: float = 0.06
    #: The probability that a stated gain is wrong altogether.
    gain_doubt: float = 0.01
    #: The prior density of a tag just outside the region, or in a keep-out zone, relative to that inside.
    outside_density: float = 0.02
    #: Beyond the region, that density falls by a factor of e over this distance.
    outside_scale_m: float = 0.5
    #: The Bayes factor (not its logarithm) of a tag that is too weak to see. Under that hypothesis the position is left
    #: to the network's posterior.
    unseen_evidence: float = 0.03
    #: The share of the posterior that `radius95` holds.
    coverage: float = 0.95
    #: If a share x of the static response is unexplained, the timing that suppression restores is off by about x times
    #: this many resolution cells.
    timing_error: float = 0.5
    #: The standard deviation of a normalised delay whose timing is lost. The level is then lost with it.
    lost_timing: float = 0.3

    # Decisions.
    #: The Bayes factor over noise alone above which a tag counts as detected. Chosen on validation frames.
    detection_factor: float = 3.0
    #: The evidence that each tag after the first needs.
    further_evidence: float = 6.0
    #: Evidence so high that noise alone never gives it.
    sure_evidence: float = 25.0


TUNING = Tuning()
#: The evidence above which a tag counts as detected.
DETECTED = math.log(TUNING.detection_factor)


def path_threshold(cells: int) -> float:
    """The energy, in noise units, that a path needs in order to count, in a search over so many resolution cells.

    Noise alone reaches it about once in 200 frames.
    """
    return math.log(cells) + TUNING.path_margin


def energy_threshold(symbols: float, beams: int, frames: float = 1000.0) -> float:
    """The energy over a frame, in noise units, that noise alone gives to one of the beams about once in `frames`.

    A beam's energy is then gamma distributed, with shape `symbols`. Its quantile is found by the Wilson-Hilferty
    approximation: the cube root of energy / symbols is nearly normal, with variance 1 / (9 symbols).
    """
    # The normal tail beyond z standard deviations is about exp(-z^2 / 2) / 10, for the z that matter here.
    deviations = math.sqrt(2 * math.log(frames * beams / 10))
    mean_root = 1 - 1 / (9 * symbols)
    root = mean_root + deviations / (3 * math.sqrt(symbols))
    return symbols * root**3


def strength_threshold(symbols: int, beams: int, frames: float = 200.0) -> float:
    """The strength that noise alone gives to one of the beams about once in `frames`.

    A beam's strength is sum |r|^2 + |sum r^2| over its symbols r: twice its energy along the best axis, where BPSK has
    all of its own. One axis has half of the degrees of freedom, and the choice of axis counts as three trials.
    """
    return 2 * energy_threshold(symbols / 2, 3 * beams, frames)


def doubt_threshold(symbols: int, beams: int) -> float:
    """The strength below which a scan's best beam may not be the tag, so that a network's proposal is worth having."""
    return strength_threshold(symbols, beams, frames=1e7)
