"""Receive with a standalone graph, using only ONNX Runtime and NumPy. Nothing of geoframe needs to be installed.

python -m export.to_onnx --model edge --standalone edge.onnx    # once, where geoframe is installed
python standalone.py edge.onnx                                  # a simulated tag
python standalone.py edge.onnx frames.npy                       # your own complex frames
"""

import argparse
import json
import sys
from typing import Any

import numpy as np
import onnxruntime

SPEED_OF_LIGHT = 299_792_458.0
SNR_DB = -10.0


def simulate(scene: dict[str, Any], position: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """One complex frame (symbols, antennas, pilots) of a tag in free space, with the direct path already removed."""
    to_source = np.linalg.norm(position - scene["source"])
    to_array = np.linalg.norm(position - scene["receiver"])
    axis = np.array(scene["array_axis"]) / np.linalg.norm(scene["array_axis"])
    sine = (position - scene["receiver"]) @ axis / to_array
    by_antenna = np.exp(2j * np.pi * scene["spacing_wavelengths"] * sine * np.arange(scene["antennas"]))

    subcarriers = np.array(scene.get("pilot_subcarriers") or scene["pilot_step"] * np.arange(scene["pilots"]))
    delay_s = (to_source + to_array) / SPEED_OF_LIGHT
    by_pilot = np.exp(-2j * np.pi * delay_s * scene["subcarrier_spacing_hz"] * subcarriers)

    amplitude = scene["reference_gain"] * (to_source * to_array) ** (-scene["path_loss_exponent"] / 2)
    signs = np.cumprod([1, *(1 - 2 * bits)])  # differential BPSK: a 1 reverses the sign
    signal = amplitude * signs[:, None, None] * np.outer(by_antenna, by_pilot)
    noise = np.random.default_rng(0).normal(size=(*signal.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return signal + amplitude * 10 ** (-SNR_DB / 20) * noise


def describe(position: np.ndarray, bits: np.ndarray) -> str:
    return f"x = {position[0]:.2f} m, y = {position[1]:.2f} m, bits {''.join(map(str, bits))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("graph", help="the ONNX file")
    parser.add_argument("frames", nargs="?", help="a .npy of complex (frames, symbols, antennas, pilots)")
    options = parser.parse_args()

    session = onnxruntime.InferenceSession(options.graph, providers=["CPUExecutionProvider"])
    metadata = session.get_modelmeta().custom_metadata_map
    scene = json.loads(metadata["scene"])
    frame_shape = (scene["symbols"], scene["antennas"], scene["pilots"])

    if options.frames:
        frames = np.load(options.frames)
        if frames.dtype.kind != "c" or frames.shape[-3:] != frame_shape:
            sys.exit(f"the frames must be complex, each of shape {frame_shape}, not {frames.dtype} {frames.shape}")
    else:
        true_position = np.array([np.mean(scene["region_x"]), np.mean(scene["region_y"])])
        true_bits = np.random.default_rng(1).integers(0, 2, scene["symbols"] - 1)
        print(f"truth:   {describe(true_position, true_bits)}")
        frames = simulate(scene, true_position, true_bits)

    # A graph that needs the gain states the RMS levels that it was trained on.
    least_level, greatest_level = json.loads(metadata.get("level_range", "[0, Infinity]"))
    for number, frame in enumerate(frames.reshape(-1, *frame_shape)):
        level = np.sqrt(np.mean(np.abs(frame) ** 2))
        if not least_level <= level <= greatest_level:
            print(f"frame {number} has RMS {level:.3g}, which this model was not trained on", file=sys.stderr)
        parts = np.stack([frame.real, frame.imag], axis=-1).astype(np.float32)
        position, bit_logits = session.run(["position", "bit_logits"], {"frames": parts[None]})
        print(f"frame {number}: {describe(position[0], (bit_logits[0] > 0).astype(int))}")


if __name__ == "__main__":
    main()
