"""Simulate a capture, receive it, and print the truth beside each estimate. With --suppress, a real radio's."""

import argparse
import time

import numpy as np

from runtime.cli import flags
from runtime.cli.command import positive_int
from runtime.simulate import simulate_frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--frames", type=positive_int, default=8, metavar="N", help="default: 8")
    parser.add_argument("--snr-db", type=float, default=-20.0, metavar="DB", help="of one channel entry (default: -20)")
    parser.add_argument("--seed", type=int, default=0)
    flags.add_receiver(parser)


def run(options: argparse.Namespace) -> None:
    errors, flips, seconds = [], [], []
    with flags.receiver_from(options) as receiver:
        scene = receiver.scene
        for index in range(options.frames):
            truth = simulate_frame(
                index, options.snr_db, options.seed, scene, None, options.gain_db or 0.0, options.suppress
            )
            if not index:
                receiver(truth.frames[0])  # the first call also pages its memory in
                print(f"model {options.model}{' with polish' * options.polish}, SNR {options.snr_db:g} dB")
                print("as a radio gives it: the direct path is in, and the clocks are not locked\n" * options.suppress)
                print(
                    "frame    true x, y (m)    estimate (m)   error (m)  bit errors  first bits"
                    + "        radius95 (m)" * options.polish
                )
            start = time.perf_counter()
            out = receiver(truth.frames[0])
            seconds.append(time.perf_counter() - start)
            errors.append(np.linalg.norm(out.position - truth.position[0]))
            flips.append(np.count_nonzero(out.bits != truth.bits[0]))
            places = "   ".join(f"{x:6.2f} {y:6.2f}" for x, y in (truth.position[0], out.position))
            bits = "".join(map(str, out.bits[:16]))
            radius = f"  {out.radius95:7.2f}{'' if out.detected else '  not detected'}" if options.polish else ""
            print(f"{index:5d}    {places}   {errors[-1]:9.2f}  {flips[-1]:4d} of {len(out.bits):<3d} {bits}{radius}")
        print(
            f"\nmedian error {np.median(errors):.2f} m, {sum(flips)} of {len(flips) * (scene.symbols - 1)} bits wrong"
        )
        print(
            f"median latency {1000 * np.median(seconds):.2f} ms a frame on {receiver.backend} ({receiver.description})"
        )
