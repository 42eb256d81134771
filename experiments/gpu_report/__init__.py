"""What a GPU would be asked to do, found with the CUDA compiler and no GPU."""
