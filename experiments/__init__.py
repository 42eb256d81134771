"""The demo, examples, studies and benchmarks. They use public names only."""
