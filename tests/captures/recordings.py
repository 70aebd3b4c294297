"""Raw IQ as tools store it, made apart from geoframe's own writer, and a way to read it back."""

import struct
from contextlib import ExitStack

import numpy as np

from runtime.captures.iq_samples import IqReading, open_iq, to_complex
from runtime.captures.sources import explained, source_name

RATE = 250_000
COUNT = 20_000


def noise(level, count=COUNT, seed=0):
    return level * np.random.default_rng(seed).standard_normal((count, 2)).view(complex)[:, 0]


def tone(turns=0.0837, amplitude=0.4, level=0.005, count=COUNT, seed=0):
    return amplitude * np.exp(2j * np.pi * turns * np.arange(count)) + noise(level, count, seed)


def stored(samples, dtype, full_scale=None):
    """(samples,) or (samples, antennas), as I and Q in turn. Integers clip at `full_scale`."""
    values = np.ascontiguousarray(samples, complex).view(float).ravel()
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype).tobytes()
    half = 2 ** (8 * dtype.itemsize - 1)
    limit = full_scale or half
    counts = np.round(values * limit).clip(-limit, limit - 1)
    return (counts + (half if dtype.kind == "u" else 0)).astype(dtype).tobytes()


def chunk(name, content, order="<", size=None):
    size = len(content) if size is None else size
    return name + struct.pack(order + "I", size) + content + bytes(len(content) % 2)


def wav(data, bits=16, tag=1, channels=2, kind=b"RIFF", size=None, before=b"", after=b"", extensible=False):
    order = ">" if kind == b"RIFX" else "<"
    align = channels * bits // 8
    form = struct.pack(order + "HHIIHH", 0xFFFE if extensible else tag, channels, RATE, RATE * align, align, bits)
    if extensible:
        form += struct.pack(order + "HHII", 22, bits, 3, tag) + bytes(12)
    body = b"WAVE"
    if kind in (b"RF64", b"BW64"):
        body += chunk(b"ds64", struct.pack("<QQQI", 0, len(data) if size is None else size, 0, 0))
        size = 0xFFFFFFFF
    body += chunk(b"fmt ", form, order) + before + chunk(b"data", data, order, size) + after
    return kind + struct.pack(order + "I", len(body)) + body


def written(path, content):
    path.write_bytes(content)
    return path


def read(source, **said):
    """What was opened, and all its samples as (count, antennas), with NaN where they were lost."""
    with explained(source_name(source)), ExitStack() as resources:
        opened = open_iq(source, IqReading(**said), resources)
        blocks = list(opened.blocks)
    samples = np.full((blocks[-1].first + len(blocks[-1].parts), opened.antennas), np.nan, complex)
    end = 0
    for first, parts in blocks:
        assert first >= end and parts.flags.c_contiguous and parts.shape[1:] == (opened.antennas, 2)
        assert parts.dtype in (np.int8, np.uint8, np.int16, np.float32)
        end = first + len(parts)
        samples[first:end] = to_complex(parts)
    return opened, samples


def assert_same(samples, expected, within=1e-4):
    np.testing.assert_allclose(samples, np.reshape(expected, (len(expected), -1)), atol=within, rtol=0)
