"""Simulated frames, and scoring against their truth."""

from runtime.simulate.signal import (
    PAPER_SNRS_DB,
    Capture,
    Draw,
    Split,
    draw_frames,
    generator,
    path_response,
    random_positions,
    simulate,
    simulate_frame,
    tag_channel,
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
