"""Recorded data as an adversary: one numeric column of a CSV file, binned onto thresholds."""

from tqm_gym.adversaries.data.column import Column, read_column
from tqm_gym.adversaries.data.recording import Recording, bin_column, load_csv

__all__ = ["Column", "Recording", "bin_column", "load_csv", "read_column"]
