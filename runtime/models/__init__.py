"""The model folder, the architecture and the folded weights, beside the shipped models."""
