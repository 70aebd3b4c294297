"""Open ONNX Runtime sessions that neither fall back in silence nor spin while idle."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, redirect_stdout
from typing import Any

from runtime.backends.gpu.installation import import_onnxruntime
from runtime.common.arrays import Array
from runtime.errors import BackendError

_CPU = "CPUExecutionProvider"


def open_session(graph: bytes, threads: int, provider: str = _CPU, **settings: str) -> Any:
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
    # Spinning between runs keeps idle cores busy (commaai/openpilot#22736), and denormals can make a run 30 times
    # slower (microsoft/onnxruntime#7448).
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    # The setting for denormals also changes the arithmetic of the thread that opens the session, so another opens it.
    # A provider that fails is reported on standard output, which belongs to the records.
    with ThreadPoolExecutor(1) as opener, redirect_stdout(sys.stderr) if provider != _CPU else nullcontext():
        session = opener.submit(onnxruntime.InferenceSession, graph, options, providers=[(provider, settings)]).result()
    session.disable_fallback()
    if session.get_providers()[0] != provider:
        raise BackendError(
            f"ONNX Runtime could not start its {provider} and fell back to the CPU. Its CUDA or cuDNN libraries are "
            "missing or of another major version: run `geoframe doctor`"
        )
    return session


def outputs_of(session: Any, inputs: dict[str, Array]) -> dict[str, Array]:
    """Run a session. Every output comes back under its name."""
    return dict(zip((each.name for each in session.get_outputs()), session.run(None, inputs), strict=True))
