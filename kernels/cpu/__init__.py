"""The CPU back end: numba kernels, compiled on first use for the processor at hand."""
