"""What programs can rely on: names, parameters, columns and flags.

Run by a release's own Python, this writes that release's record: `python public_surface.py > released_surface.json`.
"""

import dataclasses
import inspect
import json

import pandas as pd

import tablecombine as tc
from tablecombine import actuarial
from tablecombine.cli.main import COMMANDS, _parser
from tablecombine.papers import fellingham_tolley


def parameters(function):
    """Each one's name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def results():
    analysis = tc.example("regional-mortality")
    fit, paper = analysis.fit("sex + age"), tc.example("fellingham-tolley")
    return {
        "Analysis": analysis,
        "Fit": fit,
        "Check": paper.check(),
        "Matrices": paper.matrices(),
        "Selection": tc.example("andersen").select(),
        "ConstrainedFit": fit.constrain("sex"),
        "HypothesisTest": fit.test("sex"),
        "Duplicates": actuarial.Duplicates,
    }


def surface():
    named = {name: getattr(tc, name) for name in tc.__all__}
    named |= {f"actuarial.{name}": getattr(actuarial, name) for name in actuarial.__all__}
    named |= {f"fellingham_tolley.{name}": getattr(fellingham_tolley, name) for name in ("FORMULAS", "printed_recipe")}
    made = results()
    for owner, value in made.items():
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        names = [name for name in (*dir(value), *fields) if not name.startswith("_")]
        named |= {f"{owner}.{name}": None if name == "X_inverse" else getattr(value, name, None) for name in names}
    fit = made["Fit"]
    named |= {f"Fit.{name}()": getattr(fit, name)() for name in ("predict", "residuals", "anova", "mix", "to_dict")}
    named |= {"Fit.life_table()": fit.life_table(), "Check.to_dict()": made["Check"].to_dict()}
    record = {}
    for name, value in named.items():
        made_by_users = inspect.isclass(value) and not issubclass(value, Exception | tc.Fit)
        if inspect.isroutine(value) or made_by_users:
            record[name] = {"parameters": parameters(value)}
        else:
            record[name] = {"keys": list(map(str, value)) if isinstance(value, pd.DataFrame | dict) else []}
    for name in COMMANDS:
        record |= flags(f"tablecombine {name}", subcommands(_parser(name))[name])
    return record


def subcommands(parser):
    return next((action.choices for action in parser._actions if isinstance(action.choices, dict)), {})


def flags(name, parser):
    keys = [flag for action in parser._actions for flag in action.option_strings]
    keys += [f"{action.dest}={choice}" for action in parser._actions for choice in action.choices or ()]
    record = {name: {"keys": keys}}
    for word, inner in subcommands(parser).items():
        record |= flags(f"{name} {word}", inner)
    return record


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items()) + "\n}")
