"""The two ways to misuse the package. Either leaves the state as it was."""


class InputError(ValueError):
    """A value the caller gave cannot be used. The message names it and the way out."""


class OrderError(RuntimeError):
    """A call came out of turn, such as a step after the end or `update` before `query`."""
