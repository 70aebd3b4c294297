"""Receiving from a source that has a pace of its own: the queue, and batching."""

from runtime.stream.results import DEFAULT_QUEUE, Stream

__all__ = ["DEFAULT_QUEUE", "Stream"]
