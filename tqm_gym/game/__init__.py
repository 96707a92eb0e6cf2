"""The rules: settings, player interfaces, scoring and the play loop."""
