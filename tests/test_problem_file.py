from pathlib import Path

import pytest

import nrm

EXAMPLE = (Path(__file__).parents[1] / "examples" / "bakery.yaml").read_text()
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}x]\n" for k in range(12))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "shop.yaml").write_bytes(text.encode(encoding))
        return nrm.read_problem(tmp_path / "shop.yaml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_the_example(read, encoding, end):
    problem, demand = read(EXAMPLE.replace("flour", "blé").replace("\n", end), encoding)
    assert problem.resources == ("blé", "butter", "cocoa")
    assert problem.consumption.tolist() == [[0.5, 0.2, 0.1], [0, 0.5, 0.3], [0, 0, 0.8]]
    assert (problem.horizon, problem.phi.lam, problem.prices.high.tolist()) == (
        365,
        1.5,
        [3.5, 3.2, 5],
    )
    assert (demand.B[1].tolist(), demand.noise.sd.tolist()) == ([3, -32, 2], [8, 6, 3])


def test_lists_groups_anchors_and_names_that_look_like_something_else(read):
    problem, demand = read("""
        horizon: 1e3
        stockout: continue
        resources: {no: 10_000, 007: 5}
        products:
          on: {uses: &base {no: 1e-6}}
          1.10: {uses: {<<: *base, 007: 2}}
        price_list: [{on: 1, 1.10: $2.50}, {1.10: 4, on: 3}]
        regularizer: {kind: group-max-min, lam: 1, groups: {007: b, no: a}, weights: {007: 2}}
        demand:
          kind: logit
          market_size: 9
          intercepts: {on: -1, 1.10: 0}
          slopes: {on: {on: -1}, 1.10: {1.10: -2}}
          noise: {kind: poisson}
    """)
    assert (problem.products, problem.resources) == (("on", "1.10"), ("no", "007"))
    assert problem.consumption.tolist() == [[1e-6, 1e-6], [0, 2]]
    assert problem.prices.vectors.tolist() == [[1, 2.5], [3, 4]]
    assert (problem.phi.groups, problem.phi.weights.tolist()) == (["a", "b"], [1, 2])
    assert (demand.market_size, problem.stockout) == (9, "continue")


def test_demand_is_optional(read):
    assert read(EXAMPLE.partition("demand:")[0])[1] is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon:", "horizn:", "line 2: unknown key 'horizn'; did you mean 'horizon'"),
        ("{flour: 0.5}", "{flower: 0.5}", "line 11.*did you mean 'flour'"),
        ("kind: max-min", "kind: maxmin", "did you mean 'max-min'"),
        ("  cocoa: 12000", "  flour: 1", "line 7.*'flour' appears twice"),
        ("horizon: 365", "", "'horizon' is missing"),
        ("365", "1e9", "limit"),
        ("21000", "-4", "line 5.*non-negative"),
        ("21000", "21,000", "line 5.*two ways"),
        ("[1.5, 3.5]", "[3.5, 1.5]", "line 12.*range is empty"),
        ("[1.5, 3.5]", "[1,5, 3,5]", "line 12.*lowest, highest"),
        ("  butter: 15000", "\tbutter: 15000", "not tabs"),
        ("365", "!!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("365", "[" * 30 + "]" * 30, "nesting is over the limit"),
        ("365", "[" * 5000 + "]" * 5000, "nesting"),
        ("365", "&loop [*loop]", "aliases"),
        ("horizon:", BOMB + "horizon:", "aliases"),
        ("horizon:", "version: 2\nnew: 1\nhorizon:", "newer"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(nrm.FileError, match=f"shop.yaml.*{message}"):
        read(EXAMPLE.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("kind: linear", "kind: Linear"),
        ("max-min", "Max Min"),
        ("horizon:", "Horizon:"),
        ("{flour: 0.5}", "{FLOUR: 0.5}"),
        (" ", "\xa0"),
        (": ", ":\u202f"),
        ("\n  ", "\n\u200b\u2003 "),
    ],
)
def test_case_and_the_kind_of_space_do_not_matter(read, old, new):
    problem, demand = read(EXAMPLE.replace(old, new))
    assert problem.consumption.tolist() == [[0.5, 0.2, 0.1], [0, 0.5, 0.3], [0, 0, 0.8]]
    assert (problem.horizon, type(problem.phi), type(demand)) == (365, nrm.MaxMin, nrm.LinearDemand)


def test_costs_and_traffic_are_optional(read):
    problem, _ = read(EXAMPLE)
    assert (problem.costs.tolist(), problem.traffic) == ([0, 0, 0], None)
    text = EXAMPLE.replace("365", "3").replace("  croissant:\n", "  croissant:\n    cost: €0.4\n")
    problem, _ = read(text + "traffic: [1, 0, 2.5]")
    assert (problem.costs.tolist(), problem.traffic.tolist()) == ([0, 0.4, 0], [1, 0, 2.5])
    for wrong in ("[1, 2]", "[1,5, 1, 1]", "[0, 0, 0]", "[1, -1, 1]", "2"):
        with pytest.raises(nrm.FileError, match=r"line \d+ \(traffic\): expected"):
            read(f"{text}traffic: {wrong}")
    with pytest.raises(nrm.FileError, match="croissant.cost.*non-negative"):
        read(text.replace("€0.4", "-1"))
