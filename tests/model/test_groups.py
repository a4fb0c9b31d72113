"""Formulas with subscripts, as the solver of one group evaluates them, against NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import InputError, Model
from jaxepi.equations.describe import describe
from jaxepi.equations.groups import arriving
from jaxepi.equations.lowering import lower
from jaxepi.model.across import across, own, whole
from jaxepi.model.columns import column_formula
from jaxepi.model.expression import TIME, size, walk
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope

RANDOM = np.random.default_rng(3)
S, I, W = RANDOM.uniform(1, 2, (3, 2)), RANDOM.uniform(1, 2, (3, 2)), 0.7  # noqa: E741
C, N, TRAVEL = RANDOM.uniform(size=(3, 3)), np.array([2.0, 3.0, 5.0]), RANDOM.uniform(size=(2, 2))
DEATH = {"from": "I", "rate": 1}


def model_of(*flows, **parameters):
    known = {"c[age, age]": C, "n[age]": N, "travel[site, site]": TRAVEL, "same[age]": 4, "k": 2}
    return Model(
        ["S[age, site]", "I[age, site]", "W"],
        ["I"],
        list(flows) or [DEATH],
        known | parameters,
        strata={"age": ["young", "mid", "65+"], "site": ["St John's", 7]},
    )


def evaluated(equations, read, inputs=None):
    """`read(scope)` gives pairs of a value and its strata."""

    def solver(values):
        scope = Scope.of(values)
        state = {size("S"): own(S, equations.strata, scope), size("I"): own(I, equations.strata, scope)}
        scope = scope.given(state | {size("W"): np.asarray(W), TIME: np.asarray(3.0)})
        return [whole(value, strata) for value, strata in read(scope)]

    return jax.jit(lambda values: across(equations.strata, solver, values))(inputs or {})


def test_formulas_equal_numpy():
    column, zero = N[:, None], np.zeros((1, 2))
    expected = {
        "sum(c[age, h]*I[h, site]/n[h] for h in age)": C @ (I / column),
        "sum(c[h, age]*I[h, site] for h in age)": C.T @ I,
        "sum(c[age, h]*travel[site, j]*I[h, j] for h in age for j in site)": C @ I @ TRAVEL.T,
        "sum(c[age, h]*sum(c[h, g]*I[g, site] for g in age) for h in age)": C @ C @ I,
        "sum(c[age, h]*I[h, site] for h in age if h != age)": (C - np.diag(np.diag(C))) @ I,
        "sum(exp(-c[age, h]*I[h, site]) for h in age)": np.exp(-C[..., None] * I).sum(1),
        "sum(c[age, h]*(t < 5)*I[h, site]/(S[h, site] + I[h, site]) for h in age)": C @ (I / (S + I)),
        "sum(S*I)/sum(n) + W + sum(k for h in age)": (S * I).sum() / 10 + W + 6,
        "I[YOUNG, \"st john's\"] + I['65+', 7]*c[mid, young] + I[mid, St John's]": (
            I[0, 0] + I[2, 1] * C[1, 0] + I[1, 0]
        ),
        "I[age+1, site] + 2*I[age-1, site]": np.r_[I[1:], zero] + 2 * np.r_[zero, I[:-1]],
        "n[age+1] + same[age+1] + double[age-1]": np.array([[7], [13], [6]]),
        "age + 10*(age >= mid) + c[age, age]": np.array([[1], [12], [13]]) + np.diag(C)[:, None],
        "sum(near[age, h]*I[h, site] for h in age)": (2.0 ** -abs(np.arange(3) - np.c_[:3])) @ I,
        "mixed[age, site]": np.array([[1, 9], [2 * W, 9], [1, 0.25]]),
        "listed[age]": np.array([[0.5], [2], [I[0, 1]]]),
    }
    parameters = {
        "double[age]": "2*n[age]",
        "near[age, h in age]": "2^-abs(age - h)",
        "mixed[65+, 7]": "given",
        "mixed[age, 7]": 9,
        "mixed[mid, st john's]": "k*W",
        "mixed[age, site]": 1,
        "listed[age]": ["1/k", 2, "I[young, 7]"],
    }
    equations = lower(
        Resolver(model_of(*({"from": "I", "rate": text} for text in expected), **parameters), ["given"])
    )
    found = evaluated(
        equations,
        lambda scope: [(scope(flow.amount), equations.strata) for flow in equations.flows],
        {"given": 0.25},
    )
    for (text, wanted), value in zip(expected.items(), found, strict=True):
        np.testing.assert_allclose(value, np.broadcast_to(wanted, (3, 2)), rtol=1e-13, err_msg=text)


def test_people_arrive_where_a_flow_says():
    column, zero, first = N[:, None], np.zeros((1, 2)), np.c_[[1, 0, 0]]
    flows = [
        ({"from": "S", "to": "S[age+1, site]", "total": "n[age]"}, np.r_[zero, column[:2] + zero]),
        ({"from": "S[age+1, site]", "to": "I", "total": "n[age]"}, np.r_[column[:2] + zero, zero]),
        (
            {"from": "S", "to": "S[age, j]", "total": "travel[site, j]*I[age, site]", "for": "j in site"},
            I @ TRAVEL,
        ),
        ({"from": "S[h, site]", "to": "I", "total": "c[h, age]*I[h, site]", "for": "h in age"}, C.T @ I),
        ({"from": "S", "to": "I[young, site]", "total": "I[age, site]"}, first * I.sum(0)),
        ({"to": "S[young, site]", "total": "n[age]*I[age, site]"}, first * (N @ I)),
        ({"from": "W", "to": "S", "total": "n[age]"}, column + zero),
        ({"from": "I", "to": "W", "total": "n[age]"}, 20),
    ]
    equations = lower(Resolver(model_of(*(flow for flow, _ in flows)), ()))

    def read(scope):
        for flow in equations.flows:
            yield arriving(flow, scope, scope), equations.strata_of[flow.target]
            yield scope(flow.amount), equations.strata_of[flow.source or flow.target]

    found = evaluated(equations, lambda scope: list(read(scope)))
    for (flow, wanted), arrived, left in zip(flows, found[::2], found[1::2], strict=True):
        np.testing.assert_allclose(arrived, wanted, rtol=1e-13, err_msg=str(flow))
        assert left.sum() == pytest.approx(arrived.sum())


def test_an_input_replaces_one_group_or_all():
    model = model_of({"from": "I", "rate": "n[age] + 10*same[age] + 100*c[age, mid]"})
    inputs = {"n[ Mid ]": 0.5, "same": 2.0, "same[young]": 1.0, "c[:]": C.T}
    equations = lower(Resolver(model, inputs))
    [found] = evaluated(
        equations, lambda scope: [(scope(equations.flows[0].amount), equations.strata)], inputs
    )
    np.testing.assert_allclose(found[:, 0], np.array([12, 20.5, 25]) + 100 * C[1])


@pytest.mark.parametrize(
    ("flow", "parameters", "message"),
    [
        ({"rate": "I"}, {}, r"flow 1 .*I\[age, site\].*sum\(I\)"),
        ({"rate": "n[yung]"}, {}, "flow 1 .*'yung'.*Did you mean 'young'"),
        ({"rate": "n[h]"}, {}, "flow 1 .*`for h in age`"),
        ({"rate": "sum(n[j] for h in age)"}, {}, "flow 1 .*'j'.*Did you mean 'h'"),
        ({"rate": "I[site, age]"}, {}, r"flow 1 .*'site' runs over site.*I\[age, site\]"),
        ({"rate": "c[age]"}, {}, r"takes 2 subscripts, not 1: write c\[age, age\]"),
        ({"rate": "k[age]"}, {}, "takes no subscript"),
        ({"rate": "sam[age]"}, {}, "Did you mean 'same'"),
        ({"rate": "sum(n[h] for h in ages)"}, {}, "Did you mean 'age'"),
        ({"rate": "sum(n*I)"}, {}, "same strata"),
        ({"rate": "2*mid"}, {}, "'mid' is not defined. It is a label"),
        ({"rate": 1, "for": "j in site"}, {}, "nothing uses the index 'j'"),
        ({"rate": 1, "to": "S[age, prot]"}, {}, "flow 1: .*'prot'"),
        ({"rate": "x"}, {"x": "n[age]"}, "parameters.x: .*'age'"),
        ({"rate": 1}, {"n[mid]": 1, "n[MID]": 2}, "given twice"),
        ({"rate": 1}, {"x[age, site]": [[1, 2], [3], [4, 5]]}, r"3 \(age\) by 2 \(site\).*uneven"),
        ({"rate": 1}, {"sme[mid]": 1}, "Did you mean 'same'"),
    ],
)
def test_a_fault_is_named(flow, parameters, message):
    with pytest.raises(InputError, match=message):
        lower(Resolver(model_of({"from": "I", **flow}, **parameters), ()))


def test_strata_are_checked():
    for strata, infected, message in (
        ({"age": 50, "site": 50}, "I", "2,500 groups"),
        ({"age": ["a b", "AB"]}, "I", "twice"),
        ({"age": 2}, "I[1]", "all its groups"),
    ):
        with pytest.raises(InputError, match=message):
            Model(["I[age]"], [infected], [DEATH], strata=strata)


def test_only_plain_numbers_are_numeric_labels():
    for labels, worth in ((["0_4", "5_9"], (1, 2)), ([0, 2.5], (0, 2.5)), (["nan", "inf"], (1, 2))):
        assert Model(["I[age]"], ["I"], [DEATH], strata={"age": labels})._strata[0].numbers == worth


def test_the_tree_does_not_grow_with_the_groups():
    def nodes(count):
        flows = [{"from": "I", "rate": "sum(c[age, h]*I[h]*n[h] for h in age)"}]
        parameters = {"c[age, age]": np.eye(count), "n[age]": 1} | {f"n[{k}]": k for k in range(1, count)}
        equations = lower(Resolver(Model(["I[age]"], ["I"], flows, parameters, strata={"age": count}), ()))
        return len(list(walk(*equations.formulas)))

    assert nodes(300) == nodes(3)


def test_a_column_formula_reads_groups_and_totals():
    columns = {"eq_I": 10.0, "eq_I[young]": 1.0, "eq_I[mid]": 2.0, "eq_I[65+]": 7.0, "critical_n[mid]": 0.5}
    columns |= {"best_n[young]": 3.0, "best_n[mid]": 4.0, "best_n[65+]": 5.0}
    for text, wanted in {
        'eq_I["65+"]/eq_I': 0.7,
        "sum(n[h]*eq_I[h] for h in age)": 43,
        "sum(best_n*n) + critical_n[Mid]": 43.5,
    }.items():
        formula, _ = column_formula(model_of(), (), columns, text, "here")
        assert Scope.of(columns)(formula) == pytest.approx(wanted)
    for text, message in {"critical_n[young]": r"critical_n\[mid\]", "eq_I[md]": "'mid'"}.items():
        with pytest.raises(InputError, match=message):
            column_formula(model_of(), (), columns, text, "here")


def test_each_equation_is_shown_once_with_its_subscripts():
    said = describe(
        model_of(
            {"to": "S[young, site]", "total": "k"},
            {"from": "S", "to": "S[age+1, site]", "rate": "n[age]"},
            {"from": "S", "to": "S[age, j]", "rate": "travel[site, j]", "for": "j in site"},
            {"from": "I", "to": "W", "after": {"gamma": {"mean": "n[age]", "sd": 1}}},
            {"from": "W", "to": "I[mid, 7]", "fraction": 0.5, "at_age": "k", "keep_age": True},
        )
    )
    for part in (
        "dS[age, site]/dt = (age == young)*k + n[age-1]*S[age-1, site] + sum(travel[j, site]*S[age, j] for j in site)",
        '- (age < "65+")*n[age]*S[age, site] - sum(travel[site, j]*S[age, site] for j in site)',
        "sum(∫ hazard_gamma(a; mean n[age], sd 1)*I[age, site](t, a) da for age in age for site in site)",
        "at a = k: a share 0.5 of W goes to I[mid, 7], and keeps its age",
        "n[age] = [2, 3, 5]",
    ):
        assert part in said


def test_pandas_labels_are_matched_to_the_groups():
    flows = [
        {"from": "S[age]", "to": "I[age]", "rate": "sum(contacts[age, h]*I[h] for h in age)"},
        {"from": "I", "rate": 1},
    ]
    contacts, people, labels = np.array([[3.0, 1.0], [0.5, 2.0]]), np.array([0.7, 0.3]), ["young", "old"]
    reversed_frame = pd.DataFrame(contacts, labels, labels).iloc[::-1, ::-1]
    model = jaxepi.Model(
        ["S[age]", "I[age]"], ["I"], flows, {"contacts[age, age]": reversed_frame}, strata={"age": labels}
    )
    found = jaxepi.r0(model, initial={"S[age]": pd.Series(people, labels)[::-1]})
    assert found == pytest.approx(np.linalg.eigvals(people[:, None] * contacts).max())
    with pytest.raises(jaxepi.InputError, match="not the groups of age"):
        model.with_parameters({"contacts": reversed_frame.rename(columns={"old": "elder"})})
