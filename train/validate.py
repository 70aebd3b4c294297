"""Accuracy on validation frames, which neither training nor the benchmarks use."""

import numpy as np
import torch

from runtime.simulate import draw_frames, generator, random_positions
from runtime.simulate.metrics import geometric_mean, position_measures
from train.data import snr_shift_db
from train.network import GeoFrameNet, as_tensor

SNRS_DB = (-30.0, -20.0, -5.0)
_BATCH = 8


@torch.no_grad()
def validate(network: GeoFrameNet, frames: int) -> str:
    """One line: RMSE, median error and BER at three SNRs."""
    scene, device = network.lattice.scene, network.by_sine.device
    snrs = [snr + snr_shift_db(scene) for snr in SNRS_DB]
    errors, flips = [], []
    for first in range(0, frames, _BATCH):
        rng = generator("validation", 0, first)
        draw = draw_frames(scene, rng, random_positions(scene, rng, min(_BATCH, frames - first)))
        outputs = [network(as_tensor(draw.at(snr)).to(device)) for snr in snrs]
        errors.append([np.linalg.norm(out.position.cpu().numpy() - draw.position, axis=1) for out in outputs])
        flips.append([((out.bit_logits.cpu().numpy() >= 0) != draw.bits).mean(axis=1) for out in outputs])
    measures = [position_measures(error) for error in np.concatenate(errors, axis=1)]
    parts = [
        f"{snr:.0f} dB: RMSE {each['rmse_m']:.2f} m, median {each['median_m']:.2f} m, BER {ber:.4f}"
        for snr, each, ber in zip(snrs, measures, np.concatenate(flips, axis=1).mean(axis=1), strict=True)
    ]
    return " | ".join([*parts, f"geometric-mean RMSE {geometric_mean(each['rmse_m'] for each in measures):.2f} m"])
