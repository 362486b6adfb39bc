"""What `minimize` and the optax form share: vectors, the space, the line and the next direction."""
