"""The estimators' priors and thresholds, as the C structure that the kernels read."""

from dataclasses import asdict
from typing import Any

from runtime.estimators.tuning import TUNING
from runtime.native.declarations import declared


def tuning() -> Any:
    return declared("Tuning")(**asdict(TUNING))
