"""What every layer uses: vectors, stored names, checks, and the ways round JAX and XLA."""
