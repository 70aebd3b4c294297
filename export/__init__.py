"""From trained weights to what is deployed: ONNX graphs, TensorRT engines, and the parity check."""
