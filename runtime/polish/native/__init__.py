"""The ctypes bindings of the estimators' C kernels, whose source is in `runtime/native/src`."""
