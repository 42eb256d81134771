"""Translate one member's program into one kernel, with a member in each SIMD lane or GPU thread.

`translate` turns a jaxpr into a `graph` of scalar operations, `emit` writes that as LLVM IR for
some number of lanes, and `cpu` and `cuda` compile it and hand it to XLA. With `ramps` in place of
`emit`, the lanes hold the entries of one member.
"""
