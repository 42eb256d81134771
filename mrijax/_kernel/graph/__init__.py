"""A program of scalar operations, memory and loops, and what can be learned about one."""
