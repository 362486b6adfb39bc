"""The learned scale: its state, how it learns, and the hierarchies of levels that it lives on."""
