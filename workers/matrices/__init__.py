"""Dose matrices in memory, and the vector kernels that pass over them."""
