"""Accuracy and speed, measured beside the paper's figures and against baselines and peers."""
