"""Runs a pure JAX function of one point on many points: as native code for a processor or a GPU, or through XLA.

function -> jaxpr -> `listing` -> `lower` -> `graph` -> `llvm` -> `host` or `cuda`
"""
