"""The `triton` back end: fused kernels for CUDA. Under `TRITON_INTERPRET=1` they run slowly on CPU tensors.

A *program* is one instance of a kernel, and a *tile* is the block of numbers that it holds. The interpreter shows no
race and checks no bounds, so every kernel keeps to these rules, which `tests/triton_backend/` enforces:

- No program reads what another writes. Only atomic sums share an address.
- Nothing is updated in place but by atomic sums, since several threads of a program may load the same number.
- Tensors are contiguous. An index that is multiplied by a size comes from `indices`, and so has 64 bits.
- The grid has one axis, as only the first may exceed 65,535 programs.
- Only the sizes of tiles are compile-time constants, so a change in the number of clusters compiles nothing.
"""
