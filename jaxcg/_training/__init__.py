"""The optax form of every method."""
