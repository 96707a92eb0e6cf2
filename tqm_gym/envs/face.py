"""What the single, vector and parallel envs have in common."""

from typing import Any

from tqm_gym.base.compiled import Observation
from tqm_gym.base.limits import one_of
from tqm_gym.envs.roles import Role
from tqm_gym.game.views import by_name

RENDER_MODES = ["human", "rgb_array", "ansi"]
METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 20}


class Face:
    """Attributes: `n`, `k` and `horizon` are the game's, with defaults filled in."""

    def __init__(self, role: Role, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, RENDER_MODES)
        self._role = role
        self._screen: Any = None
        self.setup = role.setup
        self.n, self.k, self.horizon = role.match.n, role.setup.settings.k, role.match.horizon
        self.render_mode = render_mode

    def channels(self, observation: Observation) -> dict[str, Observation]:
        """View an observation, or a batch of them, by channel name."""
        return by_name(self.setup.role, observation)

    def _draw(self, game: int) -> Any:
        if self.render_mode is None:
            return None
        if self._screen is None:
            from tqm_gym.envs.rendering import Screen  # matplotlib is slow to import.

            self._screen = Screen(self.render_mode, METADATA["render_fps"])
        return self._screen.show(self._role, game)

    def _close_screen(self) -> None:
        if self._screen is not None:
            self._screen.close()
            self._screen = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_screen": None}  # A window cannot be copied; the episode can.
