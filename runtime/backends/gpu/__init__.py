"""The GPU backends: TensorRT plans and their cache, ONNX Runtime on CUDA, and the hot path that they share."""
