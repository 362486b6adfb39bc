"""From a call to a traced problem: its options, parameters, arguments, bounds and objective."""
