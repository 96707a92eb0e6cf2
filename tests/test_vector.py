import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from support import ADVERSARY_ENV, ENV_IDS, ESTIMATOR_ENV, RoundRobin

import tqm_gym
from tqm_gym.envs.vector import BatchedEnv


@pytest.mark.parametrize("autoreset", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("env_id", "mode"),
    [
        (ESTIMATOR_ENV, {}),
        (ESTIMATOR_ENV, {"k": 3, "readout": "agent", "adversary": "greedy"}),
        (ESTIMATOR_ENV, {"readout": "bounds", "reward": "terminal", "noise": 0.1}),
        (ADVERSARY_ENV, {}),
        (ADVERSARY_ENV, {"estimator": "exp3", "samples": "cdf"}),
        (ADVERSARY_ENV, {"estimator": RoundRobin}),
    ],
)
def test_equals_sync_vector_env_step_for_step(env_id, mode, autoreset):
    mode = {"n": 6, "horizon": 5, **mode}
    native = gym.make_vec(env_id, 3, autoreset_mode=autoreset, **mode)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": autoreset}, **mode)
    assert isinstance(native, BatchedEnv)
    assert (native.action_space, native.observation_space) == (
        sync.action_space,
        sync.observation_space,
    )
    assert native.metadata["autoreset_mode"] is autoreset
    native.action_space.seed(0)
    for seed in 7, None, [1, None, 9]:
        assert data_equivalence(native.reset(seed=seed), sync.reset(seed=seed), exact=True)
        for _ in range(16):
            actions = native.action_space.sample()
            assert data_equivalence(native.step(actions), sync.step(actions), exact=True)


def test_refuses_what_games_in_step_cannot_do():
    env = gym.make_vec(ADVERSARY_ENV, 2, horizon=1, autoreset_mode=AutoresetMode.DISABLED)
    env.reset()
    with pytest.raises(ValueError, match="shape"):
        env.step([1, 2, 3])
    env.step([1, 2])
    with pytest.raises(RuntimeError, match="call reset"):
        env.step([1, 2])
    with pytest.raises(ValueError, match="reset_mask"):
        env.reset(options={"reset_mask": np.array([True, False])})


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_the_sb3_adapter_reports_the_end_of_an_episode(env_id):
    env = tqm_gym.make_sb3_vec_env(env_id, num_envs=2, seed=0, horizon=3)
    env.reset()
    steps = [env.step(np.array([1, 2])) for _ in range(3)]
    observations, _, dones, infos = steps[-1]
    assert [step[2].any() for step in steps] == [False, False, True]
    assert dones.all()
    assert not observations[:, -1].any()
    for game, info in enumerate(infos):
        assert info["terminal_observation"][-1] == 1
        assert info["TimeLimit.truncated"] is False
        assert abs(info["episode"]["r"]) == pytest.approx(info["ks_error"])
        assert sum(step[1][game] for step in steps) == pytest.approx(info["episode"]["r"])
