"""The same as `tqm-gym train`."""

import sys

from tqm_gym.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
