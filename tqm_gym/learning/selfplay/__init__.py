"""Self-play: an estimator that learns against a population of adversaries, which learn too."""
