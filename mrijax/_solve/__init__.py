"""Check the arguments, flatten the state, assemble the parts and build the solution."""
