"""Ground truth: searches and exact solutions of small games."""
