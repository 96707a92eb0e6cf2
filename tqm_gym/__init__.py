from tqm_gym import adversaries, estimators
from tqm_gym.game.ask_tell import Estimator, load_estimator, make_estimator
from tqm_gym.game.play import Result, play
from tqm_gym.game.registry import ADVERSARIES, ESTIMATORS
