"""From a radio's raw IQ to channel estimates.

To follow the samples, read `opening.py`, `following.py`, one of the sources such as `tone.py`, and `tracking.py`.
"""

from runtime.iq.estimates import Estimates
from runtime.iq.opening import KINDS, demodulate

__all__ = ["KINDS", "Estimates", "demodulate"]
