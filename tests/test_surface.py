"""Programs written against a release keep working: its names, arguments and flags all remain."""

import json

import pytest
from release import STORED, surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# Defaults that became None, to be chosen from the other arguments. A given value means what it did.
DELIBERATE = {
    "0.1.0": [
        # As before, unless no support is given, which that release did not allow.
        "tlambda phase --starts: its default has changed",
    ]
}


def broken_parameters(old, new):
    """Parameters may gain a default, and new ones with a default may follow the old."""

    def parsed(parameters):
        split = [(*text.partition("=")[0].split(), text.partition("=")[2]) for text in parameters]
        return {
            name: (kind, place if kind in POSITIONAL else None, default)
            for place, (kind, name, default) in enumerate(split)
        }

    before, after = parsed(old), parsed(new)
    for name, (kind, place, default) in before.items():
        if name not in after:
            if not kind.startswith("VAR_") or kind not in [entry[0] for entry in after.values()]:
                yield f"{name} is gone"
        elif after[name][:2] != (kind, place):
            yield f"{name} has moved"
        elif default and after[name][2] != default:
            yield f"the default of {name} has changed"
    for name, (kind, _, default) in after.items():
        if name not in before and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def broken_flag(old, new):
    if old["nargs"] != new["nargs"]:
        yield "its number of values has changed"
    if not old["required"] and old["default"] != new["default"]:
        yield "its default has changed"
    if new["required"] and not old["required"]:
        yield "it is now required"
    if new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"]):
        yield "it has lost a choice"


def breaks(old, new):
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif isinstance(before, list):
            yield from (f"{name}: {fault}" for fault in broken_parameters(before, new[name] or []))
        elif isinstance(before, dict):
            yield from (f"{name}: {fault}" for fault in broken_flag(before, new[name]))
        elif before is not None and before != new[name]:
            yield f"{name} has another value"
    for name in new.keys() - old.keys():
        is_old_command = f"{name.partition(' -')[0]} --help" in old
        if is_old_command and new[name]["required"]:
            yield f"{name} is new and required"


@pytest.mark.parametrize("listing", STORED.glob("*/surface.json"), ids=lambda p: p.parent.name)
def test_the_released_surface_remains(listing):
    found = breaks(json.loads(listing.read_text()), surface())
    assert sorted(found) == sorted(DELIBERATE.get(listing.parent.name, []))


X, S, K = "POSITIONAL_OR_KEYWORD x", "POSITIONAL_OR_KEYWORD s=None", "KEYWORD_ONLY k=1"
FLAG = {"default": "None", "nargs": None, "required": False, "choices": ["C", "F"]}


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"f": [f"{X}=0", S, "POSITIONAL_OR_KEYWORD t=0", "KEYWORD_ONLY a=0", K]}, False),
        ({"g": [X], "run --new": FLAG, "run --order": FLAG | {"choices": ["C", "F", "K"]}}, False),
        ({"f": [X, "POSITIONAL_OR_KEYWORD t=0", S, K]}, True),
        ({"f": [X, S]}, True),
        ({"f": [X, S, "KEYWORD_ONLY k=2"]}, True),
        ({"f": [X, "KEYWORD_ONLY s=None", K]}, True),
        ({"f": [X, S, K, "KEYWORD_ONLY a"]}, True),
        ({"Status.STOPPED": 4}, True),
        ({"run --order": FLAG | {"choices": ["C"]}}, True),
        ({"run --order": FLAG | {"default": "'C'"}}, True),
        ({"run --new": FLAG | {"required": True}}, True),
    ],
)
def test_additions_pass_and_changes_do_not(change, is_break):
    old = {"f": [X, S, K], "Status.STOPPED": 3, "run --help": FLAG, "run --order": FLAG}
    assert any(breaks(old, old | change)) == is_break
