"""Simulated frames, and scoring against their truth."""

from runtime.scene.response import path_response, tag_channel
from runtime.simulate.signal import (
    PAPER_SNRS_DB,
    Capture,
    Draw,
    Split,
    draw_frames,
    generator,
    random_positions,
    simulate,
    simulate_frame,
)

__all__ = [
    "PAPER_SNRS_DB",
    "Capture",
    "Draw",
    "Split",
    "draw_frames",
    "generator",
    "path_response",
    "random_positions",
    "simulate",
    "simulate_frame",
    "tag_channel",
]
