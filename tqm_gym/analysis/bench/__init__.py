"""The benchmark: a frozen suite, its cells, their scores and the report."""
