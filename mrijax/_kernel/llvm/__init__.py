"""Write a graph as the text of LLVM functions."""
