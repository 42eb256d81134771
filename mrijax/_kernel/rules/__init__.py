"""What each JAX primitive does, written as operations of a graph."""
