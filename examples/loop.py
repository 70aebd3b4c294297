"""A receiver in a loop. Put your radio in the place of `simulate`."""

from runtime import Receiver
from runtime.simulate import simulate

capture = simulate(5, snr_db=-20, position=(7.0, 12.0))

with Receiver("edge", polish=True) as receiver:
    for frame in capture.frames:  # complex (symbols, antennas, pilots) = (64, 32, 16)
        out = receiver(frame)
        if out.detected:
            x, y = out.position
            print(f"({x:.2f}, {y:.2f}) m within {out.radius95:.2f} m, {out.snr_db:.1f} dB, bits {out.bits[:8]}")

    fused = receiver.fuse(capture.frames)
    print(f"all five together: ({fused.position[0]:.2f}, {fused.position[1]:.2f}) m within {fused.radius95:.2f} m")
