"""Scaling, lattice projection and evidence statistics: the NumPy reference and the CUDA kernels."""
