"""`assess` and `size` beside one `check` of the same island, each from its files to its verdict."""

import os
from pathlib import Path

import pandas as pd
from harness import Row, benchmark
from release import measured

import droopcert as dc


def site(name):
    """The feeder, and the other arguments of `read`."""
    if name == "ieee123":
        return name, {"island_at": "Sw5", "inverters": "ieee123-site"}
    folder = Path(os.environ["DROOPCERT_CORPUS"], "feeders", name)
    battery = {"bus": "p1udt3561-p1udt6532xx", "rating_kva": 6000, "voltage_pu": 1.03}
    battery |= {"r_pu": 0.01, "x_pu": 0.1, "frequency_droop_pct": 1, "voltage_droop_pct": 3}
    battery |= {"current_limit_pu": 1.5, "energy_kwh": 12000}
    master = next(folder.glob("**/p1uhs23_1247/Master.dss"))
    return master, {"islanded": True, "inverters": pd.DataFrame([battery])}


def command(verb, name, profile):
    (feeder, reading), function, read = site(name), getattr(dc, verb), dc.read
    # SMART-DS overloads some services, more so at twice its load. No size would pass either.
    options = {"criteria": {"base": "ansi", "loading_pct": 150} if name == "smartds" else "ansi"}
    if verb != "check":
        options |= {"profile": profile, "hours": 2, "workers": 1}
        options["cold_load"] = 1 if name == "smartds" else 2

    def call():
        found = function(read(feeder, **reading), **options)
        return repr(found).partition("\n")[0] if verb == "size" else str(found.verdict)

    return call


def _rows(name, profiles):
    check = measured(command, "check", name, None)
    yield Row(f"check of {name}", check.seconds, "s", detail=f"{check.peak_mb:.0f} MB")
    for profile in profiles:
        for verb, most in ("assess", 10), ("size", 50):
            found = measured(command, verb, name, profile)
            work = f"{verb} of {name}" + " with a year" * bool(profile)
            ratio, detail = found.seconds / check.seconds, f"{found.seconds:.3g} s; {found.answer}"
            yield Row(f"{work}, over check", ratio, "× the time", at_most=most, detail=detail)
            yield Row(f"{work}, at its peak", found.peak_mb, "MB", at_most=2000)


@benchmark
def assess_example():
    yield from _rows("ieee123", (None, "synthetic-year"))


@benchmark
def assess_smartds():
    if "DROOPCERT_CORPUS" in os.environ:
        yield from _rows("smartds", (None,))
