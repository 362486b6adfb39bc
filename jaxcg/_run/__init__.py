"""What all solvers share: their limits, how they are watched, and what they return."""
