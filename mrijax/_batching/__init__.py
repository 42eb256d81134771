"""Run a program that is written for one member on a whole batch. Knows nothing of ODEs."""
