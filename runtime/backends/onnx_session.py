"""Open ONNX Runtime sessions that neither fall back in silence nor spin while idle."""

from typing import Any

from runtime.backends.gpu.installation import import_onnxruntime
from runtime.errors import BackendError


def open_session(graph: bytes, threads: int, provider: str = "CPUExecutionProvider", **settings: str) -> Any:
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
    options.add_session_config_entry("session.force_spinning_stop", "1")  # spin within a run, never between runs
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    session = onnxruntime.InferenceSession(graph, options, providers=[(provider, settings)])
    session.disable_fallback()
    if session.get_providers()[0] != provider:
        raise BackendError(
            f"ONNX Runtime could not start its {provider} and fell back to the CPU. Its CUDA or cuDNN libraries are "
            "missing or of another major version: run `geoframe doctor`"
        )
    return session
