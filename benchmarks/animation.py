"""The README's animation: the shipped adversary attacks `mw`."""

import gymnasium as gym
from common import IMAGES, SEED
from PIL import Image

import tqm_gym

HORIZON = 72

if __name__ == "__main__":
    env = gym.make("TQM-Adversary-v0", horizon=HORIZON, render_mode="rgb_array")
    policy = tqm_gym.make_policy("ppo-vs-mw", env, seed=SEED)
    observation, _ = env.reset(seed=SEED)
    frames = []
    for _ in range(HORIZON):
        observation, *_ = env.step(policy.predict(observation)[0])
        frames.append(Image.fromarray(env.render()))
    palette = frames[-1].quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    pauses = [160] * len(rest) + [2500]
    first.save(IMAGES / "attack.gif", save_all=True, append_images=rest, duration=pauses, loop=0)
