"""The polish's priors and search settings, shared by its NumPy and C forms."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Amplitudes are after matched filtering, in units of the noise's standard deviation."""

    #: Starting points taken from the network's posterior, and from a scan of the lattice.
    proposed_seeds: int = 3
    scanned_seeds: int = 4
    geometry_steps: int = 6
    symbol_steps: int = 2
    #: Nodes a mode, and the generator that spreads them over a square: two Fibonacci numbers.
    nodes: int = 233
    node_stride: int = 144
    #: Half the width of a mode's integration window, in standard deviations.
    reach: float = 3.6
    #: A mode whose log-likelihood is below `prune_ratio * best - prune_margin` is given up.
    prune_ratio: float = 0.4
    prune_margin: float = 6.0
    least_amplitude: float = 0.3
    #: The noise power is at least this share of the frame's, which caps the SNR at 50 dB.
    least_noise: float = 1e-5
    #: The prior on the carrier offset: zero, or with these odds uniform within the limit (rad a symbol).
    offset_odds: float = 0.1
    offset_limit: float = math.pi / 4
    #: The prior on the amplitude is uniform in its logarithm, over this span (55 dB).
    log_amplitude_span: float = 6.3
    #: A stated gain is as likely exact as off by this relative error, and is wrong altogether with this probability.
    gain_error: float = 0.06
    gain_doubt: float = 0.01
    #: The prior density outside the region, relative to inside, and the distance over which it falls by e.
    outside_density: float = 0.02
    outside_scale_m: float = 0.5
    #: The evidence for "too weak to see", under which the position is left to the network's posterior.
    unseen_evidence: float = 0.03
    #: The Bayes factor over noise alone above which a tag counts as detected. Chosen on validation frames.
    detection_factor: float = 3.0
    coverage: float = 0.95
    #: Suppression is taken to leave at least this share of a tag.
    least_kept: float = 0.02
    #: If a share x of the static response is unexplained, the restored timing is off by about x times this many cells.
    timing_error: float = 0.5
    #: A second path counts when its energy, in noise units, is this far above the log of the number of cells.
    path_margin: float = 8.3
    #: Up to this share of the main path's energy, a second path only widens the posterior, and is not looked into.
    slight_path: float = 0.003
    #: Log-likelihoods: noise alone seldom gives a mode the first, and never the second.
    faint_evidence: float = 7.0
    sure_evidence: float = 25.0


TUNING = Tuning()
