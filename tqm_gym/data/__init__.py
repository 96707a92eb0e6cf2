"""Reading one numeric column of a table, and binning it onto thresholds."""

from tqm_gym.data.column import Column, read_column
from tqm_gym.data.recording import Recording, bin_column, load_csv

__all__ = ["Column", "Recording", "bin_column", "load_csv", "read_column"]
