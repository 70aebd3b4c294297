"""The logs of Wi-Fi CSI tools. A packet is one channel estimate."""
