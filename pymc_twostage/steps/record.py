"""The names under which the steps record their stats."""


def stat_name(variable: str, method: str, stat: str) -> str:
    """Return the name under which a step records a stat."""
    return f"{variable}_{method}_{stat}"
