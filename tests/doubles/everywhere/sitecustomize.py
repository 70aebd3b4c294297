"""With this folder and the project on PYTHONPATH, every Python process has the pretend GPU, commands included.

GEOFRAME_DOUBLES=tensorrt leaves ONNX Runtime's CUDA provider out, as on a Jetson.
"""

import os

import pytest

from tests.doubles.machine import Machine

Machine(pytest.MonkeyPatch(), cuda_provider=os.environ.get("GEOFRAME_DOUBLES") != "tensorrt", free_bytes=1e8)
