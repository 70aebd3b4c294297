"""Tags and a reader as their data sheets give them, by plain loops that share no code with the project."""

import binascii
import zlib

import numpy as np

#: Estimates in the shortest state, and steps of time in an estimate.
ESTIMATES, FINE = 5, 8
#: The tag is 30 dB below the carrier, and 8 dB above the noise.
TAG, NOISE = 10 ** (-30 / 20), 10 ** (-38 / 20)
REST, READER_OFF = -1, 0


def bits_of(content):
    return [byte >> place & 1 for byte in content for place in range(7, -1, -1)]


def with_crc16(content, initial=0xFFFF, final_xor=0):
    return bits_of(content + (binascii.crc_hqx(content, initial) ^ final_xor).to_bytes(2, "big"))


def with_crc32(content):
    return bits_of(content + zlib.crc32(content).to_bytes(4, "big"))


def epc(rng, words):
    return bytes([words << 3, 0]) + rng.bytes(2 * words)


def with_gen2_crc(content):
    return with_crc16(content, final_xor=0xFFFF)


def gen2_fm0(content, protect=with_gen2_crc):
    states = [2 * int(half) - 1 for half in "110100100011"]
    for bit in [*protect(content), 1]:
        states.append(-states[-1])
        states.append(states[-1] if bit else -states[-1])
    return states


def gen2_miller(content, cycles=4, pilot_bits=4, protect=with_gen2_crc):
    halves, before = [1] * 2 * pilot_bits, 1
    for bit in [0, 1, 0, 1, 1, 1, *protect(content), 1]:
        halves.append(-halves[-1] if not bit and not before else halves[-1])
        halves.append(-halves[-1] if bit else halves[-1])
        before = bit
    chips = [half for half in halves for _ in range(cycles)]
    return [chip * (-1) ** index for index, chip in enumerate(chips)]


def psk(bits, cycles):
    return [(2 * bit - 1) * chip for bit in bits for _ in range(cycles) for chip in (1, -1)]


def manchester(bits):
    return [(2 * bit - 1) * half for bit in bits for half in (1, -1)]


def nrz(bits):
    return [2 * bit - 1 for bit in bits]


def command(rng, pulse):
    """A reader's, in pulse-interval encoding. `pulse` is the length of a cut in its carrier, in states."""
    states = [READER_OFF] * pulse
    for length in (1, 5, *(1 + 2 * rng.integers(0, 2, 20))):
        states += [REST] * length * pulse + [READER_OFF] * pulse
    return states + [REST] * 22


def on_air(rng, states, clock=1.0, turn=0.0):
    """Estimates of one antenna at one pilot. The carrier turns by `turn` cycles in each."""
    count = int(len(states) * ESTIMATES / clock) - 1
    steps = np.array(states)[((np.arange(count * FINE) + FINE * rng.random()) * clock / (ESTIMATES * FINE)).astype(int)]
    signal = np.where(steps == READER_OFF, 0.1, 1 + TAG * np.exp(2j * np.pi * rng.random()) * steps)
    signal = signal.reshape(count, FINE).mean(axis=1) + NOISE * rng.normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2)
    return (0.3 * signal * np.exp(2j * np.pi * (turn * np.arange(count) + rng.random()))).astype(np.complex64)
