"""What `runtime.estimators.calibrate` is built from."""
