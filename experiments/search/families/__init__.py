"""The kinds of random problem. Each file says what it draws and where its answers come from."""
