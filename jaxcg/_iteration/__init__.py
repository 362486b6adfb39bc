"""What `minimize` and the optax form share: the space, the line and the next direction."""
