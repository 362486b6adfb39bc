"""From a call to a traced problem: checks, parameters, objective and the cache of programs."""
