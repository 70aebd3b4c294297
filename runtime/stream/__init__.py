"""Receiving from a source that has a pace of its own: the queue, and batching."""

from runtime.common.arguments import DEFAULT_QUEUE
from runtime.stream.results import Stream

__all__ = ["DEFAULT_QUEUE", "Stream"]
