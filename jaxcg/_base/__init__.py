"""What every layer uses: vectors, stored names, checks, and the workarounds for JAX and XLA."""
