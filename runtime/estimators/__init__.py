"""Estimators that need no training: Grid-LS, the likelihood polish, and calibration."""
