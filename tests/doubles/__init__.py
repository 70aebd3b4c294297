"""Strict stand-ins for CuPy, TensorRT and ONNX Runtime's CUDA provider. They compute real results on the CPU.

They check host code. They are no evidence of a GPU's speed or numerics.
"""
