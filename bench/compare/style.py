"""One colour for each solver, in every plot."""

OURS, OURS_TOO, PEER = "tab:red", "tab:orange", "tab:gray"
_COLOURS = {
    "`recover`": OURS,
    '`recover`, effort="fast"': OURS_TOO,
    "`recover`, nonneg=True": "tab:purple",
    "SPAMS OMP": "tab:blue",
    "ℓ₁ (SPAMS)": "tab:green",
    "normalised IHT": "tab:brown",
}


def plain(name):
    return name.replace("`", "")


def line(name):
    """Matplotlib's arguments for a solver's line. Ours are solid."""
    look = {"marker": "o"} if name.startswith("`") else {"marker": "s", "linestyle": "--"}
    return look | {"color": _COLOURS.get(name, PEER), "label": plain(name), "markersize": 4}
