"""What INT8 costs in accuracy: it and FP32 receive the same test frames, at each of the paper's SNRs."""

from typing import Any, NamedTuple

import numpy as np
from tqdm import trange

from benchmarks.measuring.trials import at_every_snr, draw_trial, mistakes
from runtime import Receiver
from runtime.simulate import PAPER_SNRS_DB

#: The SNR at which the bit error rates are compared.
BER_SNR_DB = -20


class Accuracy(NamedTuple):
    #: At each of the paper's SNRs.
    rmse_m: list[float]
    #: At `BER_SNR_DB`.
    ber: float


def accuracy_by_precision(settings: dict[str, Any], frames: int, threads: int) -> dict[str, Accuracy]:
    """For "fp32" and "int8", from this many frames an SNR. `settings` are `Receiver`'s other arguments."""
    errors_m: dict[str, list[Any]] = {"fp32": [], "int8": []}
    bers: dict[str, list[Any]] = {"fp32": [], "int8": []}
    with (
        Receiver(**settings, backend="cpu", precision="fp32", threads=threads) as fp32,
        Receiver(**settings, backend="cpu", precision="int8", threads=threads) as int8,
    ):
        for index in trange(frames, desc="INT8's accuracy", unit="frame", disable=None):
            draw = draw_trial(0, index)
            batch = at_every_snr(draw)
            for precision, receiver in (("fp32", fp32), ("int8", int8)):
                result = receiver(batch)
                outcomes = mistakes(draw, result.position, result.bits)
                errors_m[precision].append(outcomes["error_m"])
                bers[precision].append(outcomes["ber"][PAPER_SNRS_DB.index(BER_SNR_DB)])
    return {
        precision: Accuracy(np.sqrt(np.mean(np.square(errors), axis=0)).tolist(), float(np.mean(bers[precision])))
        for precision, errors in errors_m.items()
    }
