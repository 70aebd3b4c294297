"""From a radio's raw IQ to channel estimates."""

from runtime.iq.estimates import KINDS, Estimates, demodulate

__all__ = ["KINDS", "Estimates", "demodulate"]
