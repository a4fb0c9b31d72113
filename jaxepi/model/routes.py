"""Flows between groups.

A written flow stands for one flow for each value of its indices. Solvers see it from the group that people leave (or
for a birth, enter): its amount is all that leaves this group, and its route says where they arrive.
"""

import math
from dataclasses import replace
from functools import reduce

from jaxepi.errors import InputError, located
from jaxepi.model import indexed
from jaxepi.model.expression import ZERO, Expr, apply, constant
from jaxepi.model.flows import Route, WrittenFlow
from jaxepi.model.indexed import index, renamed
from jaxepi.model.names import Resolver
from jaxepi.model.strata import Index


def routed(written: WrittenFlow, resolver: Resolver) -> tuple[WrittenFlow, Expr]:
    """The flow for one group, with its names looked up, and the test that none of its fixed amounts is negative."""
    place, strata = written.place, resolver.model._strata_of
    flow = written.mapped(lambda tree: resolver.spelt_out(tree, place, written.text, written.loops))
    home, at = (flow.source, flow.source_at) if flow.source else (str(flow.target), flow.target_at)
    moves, tests = {}, []
    for stratum, subscript in zip(strata[home], at, strict=True):
        if subscript.op == "constant":
            tests.append(apply("equal", index(stratum.own), subscript))
        else:
            moves[subscript.data[0]] = index(stratum.own, -subscript.data[1])
            tests.append(indexed.exists(moves[subscript.data[0]]))
    used = frozenset().union(*(tree.indices for tree in (*flow.formulas, *flow.source_at, *flow.target_at)))
    for loop in set(flow.loops) - used:
        raise InputError(f"{place}: nothing uses the index '{loop.variable}' that `for` declares")
    further = {one: Index(f"other {one.variable}", one.stratum) for one in sorted(used - set(moves), key=str)}
    for one in further:
        if flow.kind == "after" or any(one in time.indices for time in flow.times):
            raise InputError(
                f"{place}: its time and its target must follow from {home}'s group, not from '{one.variable}'"
            )
    moves |= {one: index(other) for one, other in further.items()}
    flow = flow.mapped(lambda tree: renamed(tree, moves))
    target_at = tuple(renamed(one, moves) for one in flow.target_at) if flow.source else ()
    acts = indexed.all_of([*tests, *map(indexed.exists, target_at)])
    amount = apply("where", acts, flow.amount, constant(math.inf) if flow.kind == "after" else ZERO)

    with located(place):
        spreading = [one.data[0] for one in target_at if one.op == "index" and not one.data[0].is_own]
        negative = apply("less", amount, ZERO) if further and amount.is_fixed else ZERO
        is_sound = apply("equal", reduce(indexed.summed, further.values(), negative), ZERO)
        amount = reduce(indexed.summed, (one for one in further.values() if one not in spreading), amount)
        parts = tuple(
            (
                resolver.for_one_group(term),
                reduce(indexed.along, spreading[::-1], resolver.for_one_group(key)),
            )
            for key, term in (indexed.factored(amount, spreading).items() if spreading else ())
        )
        flow = replace(flow, amount=reduce(indexed.summed, spreading, amount)).mapped(resolver.for_one_group)
        is_sound = resolver.for_one_group(is_sound)
    if flow.source and flow.target:
        ends = strata[flow.source], strata[flow.target]
        if flow.amount is not ZERO and (
            set(ends[0]) != set(ends[1]) or target_at != tuple(index(one.own) for one in ends[1])
        ):
            flow = replace(flow, route=Route(*ends, target_at, parts))
    return flow, is_sound
