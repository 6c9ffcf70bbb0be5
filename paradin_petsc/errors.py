"""The error that users see."""


class ParadinError(Exception):
    """A failure whose message names the cause and, where there is one, the fix."""
