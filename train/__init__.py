"""GeoFrameNet and CFGC-Net in PyTorch, and their training. Run `python -m train --help`."""
