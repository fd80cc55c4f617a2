"""How work is run: compilation, task graphs, threads and memory."""
