"""The CPU kernels: C sources in `src`, compiled at install and called through ctypes, which releases the GIL."""
