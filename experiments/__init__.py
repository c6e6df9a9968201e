"""The demo, the examples, the paper's experiments and the benchmarks. Run them from a clone."""
