"""Open ONNX Runtime sessions that neither fall back in silence nor spin while idle."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, redirect_stdout
from typing import Any

from runtime.backends.gpu.installation import import_onnxruntime
from runtime.common.arrays import Array
from runtime.errors import BackendError

#: An `onnxruntime.InferenceSession`. The library is imported only when a session is opened.
Session = Any
_CPU_PROVIDER = "CPUExecutionProvider"


def open_session(graph: bytes, threads: int, provider: str = _CPU_PROVIDER, **settings: str) -> Session:
    """A session for an ONNX graph on one execution provider, with that provider's `settings`."""
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    # Spinning between runs keeps idle cores busy (commaai/openpilot#22736).
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # Denormals can make a run 30 times slower (microsoft/onnxruntime#7448).
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    # This lets us ask which nodes a GPU's provider has left on the CPU.
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")

    # A GPU's provider that fails says so on standard output, which belongs to the records.
    quiet = nullcontext() if provider == _CPU_PROVIDER else redirect_stdout(sys.stderr)
    # The setting for denormals also changes the arithmetic of the thread that opens the session, so another opens it.
    with ThreadPoolExecutor(1) as opener, quiet:
        opening = opener.submit(onnxruntime.InferenceSession, graph, options, providers=[(provider, settings)])
        session = opening.result()

    session.disable_fallback()
    if session.get_providers()[0] != provider:
        raise BackendError(
            f"ONNX Runtime could not start its {provider} and fell back to the CPU. Its CUDA or cuDNN libraries are "
            "missing or of another major version: run `geoframe doctor`"
        )
    return session


def outputs_of(session: Session, inputs: dict[str, Array]) -> dict[str, Array]:
    """Run a session. Every output comes back under its name."""
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(names, inputs), strict=True))
