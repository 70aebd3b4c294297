"""The estimators' priors and thresholds, as the C structure that the kernels read."""

from dataclasses import asdict

from runtime.estimators.tuning import TUNING
from runtime.native.declarations import CStruct, declared


def tuning() -> CStruct:
    """A copy of `TUNING` as the `Tuning` structure of `tuning.h`, whose fields have the same names."""
    return declared("Tuning")(**asdict(TUNING))
