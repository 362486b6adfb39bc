"""The programs that measure, and print or store the figures."""
