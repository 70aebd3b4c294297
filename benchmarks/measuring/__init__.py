"""What the benchmarks measure with: trials on simulated frames, their statistics, and the timing of calls."""
