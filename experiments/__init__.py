"""The papers' experiments, the benchmarks, and the code that they share."""
