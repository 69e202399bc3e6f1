"""Speed and memory, measured by `make bench`. docs/benchmarks.md has the method and the figures."""
