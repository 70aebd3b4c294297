"""Frames from files, standard input and GNU Radio's ZeroMQ sinks."""

from runtime.captures.reader import CaptureReader, open_capture

__all__ = ["CaptureReader", "open_capture"]
