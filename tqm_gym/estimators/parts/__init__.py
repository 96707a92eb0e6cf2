"""The pieces that several estimators share."""
