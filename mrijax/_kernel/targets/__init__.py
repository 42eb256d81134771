"""Compile a kernel for a CPU or a GPU, and hand it to XLA."""
