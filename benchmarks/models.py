"""Run the first two scripts of docs/models.md under several seeds, and with SB3's stock network.

Name a script, as in `python benchmarks/models.py estimator.py`, to run only that one.
"""

import re
import sys
import time
from pathlib import Path

import torch

PAGE = Path(__file__).parents[1] / "docs/models.md"
VARIANTS = {
    "seed 0": ("seed=0", "seed=0"),
    "seed 1": ("seed=0", "seed=1"),
    "seed 2": ("seed=0", "seed=2"),
    "MlpPolicy": ("tqm_gym.SharedPolicy", '"MlpPolicy"'),
}


def scripts() -> dict[str, str]:
    return dict(re.findall(r'```py title="(.+?)"\n(.*?)```', PAGE.read_text(), re.DOTALL))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ["adversary.py", "estimator.py"]:
        script = scripts()[name]
        for variant, (old, new) in VARIANTS.items():
            print(f"{name}, {variant}: the model's error, then the baseline's")
            start = time.process_time()
            exec(script.replace(old, new), {})
            print(f"{time.process_time() - start:.0f} s of CPU", flush=True)
