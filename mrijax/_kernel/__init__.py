"""A small compiler, from one member's jaxpr to one native function that runs a whole batch.

- `choice` says whether a program is better off as a kernel, and what should fill its vectors.
- `rules` translates each JAX primitive into a `graph` of scalar operations, memory and loops.
- `llvm` writes that graph as LLVM IR, with a member or an array entry in each SIMD lane.
- `targets` compiles the IR for a CPU or an NVIDIA GPU, and hands the code to XLA.

The compiler knows nothing of ODEs. It declines a program by raising `Unsupported`.
"""
