"""Ask ONNX Runtime's real CUDA provider, with no GPU, where it would run each node of some graphs.

    python -m tests.support.real_cuda_provider FOLDER GRAPH...

FOLDER holds onnxruntime-gpu for CUDA 12, from `pip install --no-deps --target`. NVIDIA's libraries are replaced by ones
that do nothing, so sessions open, but cannot compute.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ALLOCATE = "(void **p, size_t n) { *p = calloc(1, n); return 0; }"
#: The calls whose answers are read. Words 77, 80, 90 and 91 of the properties are the warp, the block and sm_86.
ANSWERS = {
    "cudaGetDeviceCount": "(int *n) { *n = 1; return 0; }",
    "cudaGetDevice": "(int *n) { *n = 0; return 0; }",
    "cudaGetDeviceProperties_v2": "(int *p) { p[77] = 32, p[80] = 1024, p[90] = 8, p[91] = 6; return 0; }",
    "cudaMemGetInfo": "(size_t *left, size_t *all) { *left = *all = 1ul << 33; return 0; }",
    "cudaMalloc": ALLOCATE,
    "cudaMallocHost": ALLOCATE,
    "cudnnGetVersion": "() { return 90100; }",
}
ASK = """
import sys, onnxruntime
options, on_cpu = onnxruntime.SessionOptions(), 0
options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
options.log_severity_level = 3
for graph in sys.argv[1:]:
    parts = onnxruntime.InferenceSession(graph, options, ["CUDAExecutionProvider"]).get_provider_graph_assignment_info()
    nodes = [node.name for part in parts if "CUDA" not in part.ep_name for node in part.get_nodes()]
    print(graph, "has on the CPU:", " ".join(nodes) or "nothing")
    on_cpu += len(nodes)
sys.exit(on_cpu > 0)
"""


def build_idle_libraries(provider, folder):
    symbols = subprocess.check_output(["nm", "-D", "-u", provider], text=True)
    for library in re.findall(r"NEEDED +(libcu\S+)", subprocess.check_output(["objdump", "-p", provider], text=True)):
        names = re.findall(rf"(\w+)@{re.escape(library)}", symbols)
        source = "#include <stdlib.h>\n" + "\n".join(f"long {n}{ANSWERS.get(n, '() { return 0; }')}" for n in names)
        (versions := folder / "versions").write_text(f"{library} {{ global: *; }};")
        flags = ["-shared", "-fPIC", f"-Wl,--version-script={versions}", f"-Wl,-soname,{library}"]
        subprocess.run(["gcc", *flags, "-x", "c", "-", "-o", folder / library], input=source, text=True, check=True)


def main(installed, *graphs):
    with tempfile.TemporaryDirectory() as folder:
        build_idle_libraries(Path(installed, "onnxruntime/capi/libonnxruntime_providers_cuda.so"), Path(folder))
        environment = os.environ | {"PYTHONPATH": installed, "LD_LIBRARY_PATH": folder, "ORT_DISABLE_TELEMETRY": "1"}
        return subprocess.run([sys.executable, "-c", ASK, *graphs], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
