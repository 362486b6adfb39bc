"""All code that reads jaxprs, the traces that JAX makes of a function."""
