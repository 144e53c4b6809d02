"""Where work runs: compilation and its cache, threads, clusters, memory and progress."""
