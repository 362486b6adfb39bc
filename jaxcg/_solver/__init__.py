"""`minimize`: its loop, stopping rules, watching, derivatives and result."""
