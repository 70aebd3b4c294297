"""Frames and raw IQ from files, standard input and GNU Radio's ZeroMQ sinks.

`containers.open_source` opens any source. `reader.open_capture` reads frames from it, and `iq_samples.open_iq` raw IQ.
"""

from runtime.captures.reader import CaptureReader, open_capture

__all__ = ["CaptureReader", "open_capture"]
