"""What each reader makes of a file. Each also checks that the result comes back unchanged from a sweep.json."""

import json
import warnings

from jaxepi import Model
from jaxepi.sweep.file import load_sweep

BANDS = ["0-4", "5-17", "18+"]


def _model(labels, time_unit=None):
    flows = [{"from": "S[age]", "to": "I[age]", "rate": "beta*sum(I)", "name": "infections"}]
    flows += [{"from": "I[age]", "rate": 0.2}]
    strata = {"age": labels, "site": ["hill", "port"]}
    return Model(["S[age]", "I[age]"], ["I"], flows, {"beta": 0.1}, time_unit=time_unit, strata=strata)


def _stored(plain):
    return json.loads(json.dumps(plain, allow_nan=False))


def parameter(key, labels=BANDS, time_unit=None, **keys):
    model = _model(labels, time_unit).with_parameters({key: keys})
    assert Model.from_dict(_stored(model.to_dict())) == model
    return model.parameters[key]


def series(data, key="x", **keys):
    found = parameter(key, series=data, **keys)
    return found["times"], found["values"]


def fit(data, labels=BANDS, time_unit=None, **keys):
    section = {"data": data, "observe": {"cases": "sum(infections)"}, "vary": {"beta": [0, 1]}, **keys}
    sweep = load_sweep({"model": _model(labels, time_unit), "fit": section})
    with warnings.catch_warnings(action="error"):
        assert load_sweep(_stored(sweep.to_dict())).request.fit == sweep.request.fit
    return sweep.request.fit


def counts(data, **keys):
    """A fit's cases, by time."""
    found = fit(data, **keys)
    return dict(zip(found.times.tolist(), found.data["cases"], strict=True))
