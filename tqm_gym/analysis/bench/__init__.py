"""The benchmark: the frozen suites, their units of work, the boards and the report."""
