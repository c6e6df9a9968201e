"""Where and how a call runs: tracing, devices, threads, memory, progress and warnings."""
