"""The modules that are exported to ONNX. They call the trained networks' own layers, so a change there reaches them."""
