"""The solver that uses gradients alone: conjugate gradient, spectral and quasi-Newton methods."""
