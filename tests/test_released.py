"""Programs and files from the last release keep working."""

import json

import pytest
from released import cases

import nrm

SEASONS = json.loads((cases.FOLDER / "seasons.json").read_text())
SIGNATURES = json.loads((cases.FOLDER / "signatures.json").read_text())


def tolerance(policy, phi=""):
    """Policies that call a solver amplify its last digits, which differ between machines."""
    compiled = policy in ("ucb", "pgd", "printed", "mixed", "ellipsoid") and phi != "own"
    return 1e-7 if compiled else 1e-3


@pytest.mark.parametrize(("policy", "instance"), cases.SEASONS)
def test_a_season_is_unchanged(policy, instance):
    expected = SEASONS[f"{policy}_{instance}"]
    assert cases.season(policy, instance) == pytest.approx(expected, rel=tolerance(policy))


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
@pytest.mark.parametrize(("policy", "instance", "phi"), cases.SAVED)
def test_a_saved_policy_carries_on_as_it_would_have(policy, instance, phi, folder):
    following = json.loads((cases.FOLDER / folder / "following.json").read_text())
    name = f"{policy}_{instance}_{phi}"
    own = cases.OWN if phi == "own" else None
    resumed = nrm.load_policy(cases.FOLDER / folder / f"{name}.json", regularizer=own)
    assert resumed.period == 38
    prices = cases.advance(resumed, instance, 12)
    assert prices == pytest.approx(following[name], rel=tolerance(policy, phi))


def test_every_call_that_was_valid_still_is():
    today = cases.signatures()
    for name, released in SIGNATURES.items():
        assert name in today
        if released is None:
            continue
        in_order = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(in_order)] == in_order, name
        defaults = {parameter: default for parameter, _, default in today[name]}
        assert all(defaults[parameter] == default for parameter, _, default in released), name
        added = [p for p in today[name] if p[0] not in {old[0] for old in released}]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def test_the_public_modules_can_be_imported_by_path():
    from nrm.instances import load
    from nrm.plots import regret

    assert (load, regret) == (nrm.instances.load, nrm.plots.regret)


def test_a_revision_keeps_the_rule_for_the_step_that_a_saved_season_began_with():
    """Otherwise `undo`, which plays past revisions again, would change past shadow prices."""
    path = cases.FOLDER / "format-2" / "ucb_classic-1_load.json"
    unrevised, policy = nrm.load_policy(path), nrm.load_policy(path)
    for _ in range(2):
        policy = policy.revise(policy.remaining)
    for each in unrevised, policy:
        cases.advance(each, "classic-1", 5)
    assert policy.shadow_prices == pytest.approx(unrevised.shadow_prices, rel=1e-6)


def test_help_and_completion_find_the_random_instance():
    assert "random" in dir(nrm.instances)
