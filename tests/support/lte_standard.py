"""An LTE downlink, written from 3GPP TS 36.211 one resource element at a time. It shares nothing with the receiver."""

from functools import cache

import numpy as np

#: Table 4.2-2: each subframe of TDD is downlink, special or uplink.
TDD_CONFIGURATIONS = ["DSUUUDSUUU", "DSUUDDSUUD", "DSUDDDSUDD", "DSUUUDDDDD", "DSUUDDDDDD", "DSUDDDDDDD", "DSUUUDSUUD"]


def pseudo_random(c_init, count):
    """Section 7.2, with each register as an integer."""
    x1, x2, bits = 1, c_init, []
    for n in range(1600 + count):
        if n >= 1600:
            bits.append((x1 ^ x2) & 1)
        x1 = x1 >> 1 | ((x1 ^ x1 >> 3) & 1) << 30
        x2 = x2 >> 1 | ((x2 ^ x2 >> 1 ^ x2 >> 2 ^ x2 >> 3) & 1) << 30
    return bits


@cache
def reference_elements(cell, blocks, slot, symbol, extended):
    """Section 6.10.1, for port 0: a value for each subcarrier k."""
    c = pseudo_random(2**10 * (7 * (slot + 1) + symbol + 1) * (2 * cell + 1) + 2 * cell + (not extended), 440)
    v = 0 if symbol == 0 else 3
    elements = {}
    for m in range(2 * blocks):
        shifted = m + 110 - blocks
        elements[6 * m + (v + cell % 6) % 6] = complex(1 - 2 * c[2 * shifted], 1 - 2 * c[2 * shifted + 1]) / 2**0.5
    return elements


def primary_signal(cell):
    u = {0: 25, 1: 29, 2: 34}[cell % 3]
    return [np.exp(-1j * np.pi * u * (n * (n + 1) if n <= 30 else (n + 1) * (n + 2)) / 63) for n in range(62)]


def secondary_signal(cell, subframe):
    def sequence(rule):
        x = [0, 0, 0, 0, 1]
        for i in range(26):
            x.append(rule(x, i) % 2)
        return [1 - 2 * each for each in x]

    s = sequence(lambda x, i: x[i + 2] + x[i])
    c = sequence(lambda x, i: x[i + 3] + x[i])
    z = sequence(lambda x, i: x[i + 4] + x[i + 2] + x[i + 1] + x[i])
    # Table 6.11.2.1-1 lists the pairs (m0, m1) by their difference, and then by m0.
    m0, m1 = [(low, low + apart) for apart in range(1, 8) for low in range(31 - apart)][cell // 3]
    first, second = (m0, m1) if subframe == 0 else (m1, m0)
    d = []
    for n in range(31):
        d.append(s[(n + first) % 31] * c[(n + cell % 3) % 31])
        d.append(s[(n + second) % 31] * c[(n + cell % 3 + 3) % 31] * z[(n + first % 8) % 31])
    return d


def frame(rng, cell, blocks=6, size=128, extended=False, tdd=None, dwpts=3, mbsfn=(), load=0.5, uplink=0.0):
    """10 ms, with `size` samples in a symbol. `dwpts` is a special subframe's symbols, and `uplink` a phone's level."""
    symbols, width = 6 if extended else 7, 12 * blocks
    sync = slice(width // 2 - 31, width // 2 + 31)
    samples = []
    for slot in range(20):
        subframe = slot // 2
        kind = "D" if tdd is None else TDD_CONFIGURATIONS[tdd][subframe]
        for symbol in range(symbols):
            in_subframe = symbol + symbols * (slot % 2)
            data = rng.choice([-1, 1], width) + 1j * rng.choice([-1, 1], width)
            a = data / 2**0.5 * (rng.random(width) < load)
            if subframe in mbsfn and in_subframe >= 2:
                a = data / 2**0.5
            elif symbol in (0, symbols - 3):
                for k, value in reference_elements(cell, blocks, slot, symbol, extended).items():
                    a[k] = value
            if (slot % 10, symbol) == ((0, symbols - 1) if tdd is None else (2, 2)):
                a[sync] = primary_signal(cell)
            if (slot % 10, symbol) == ((0, symbols - 2) if tdd is None else (1, symbols - 1)):
                a[sync] = secondary_signal(cell, subframe)
            if kind == "U" or (kind == "S" and in_subframe >= dwpts):
                a = data / 2**0.5 * uplink * (kind == "U")
            spectrum = np.zeros(size, complex)
            spectrum[1 : width // 2 + 1], spectrum[-width // 2 :] = a[width // 2 :], a[: width // 2]
            useful = np.fft.ifft(spectrum) * size / width**0.5
            prefix = (512 if extended else 144 if symbol else 160) * size // 2048
            samples += [useful[-prefix:], useful]
    return np.concatenate(samples)
