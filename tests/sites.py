"""Seeded sites behind a recloser, as a user would have them: an OpenDSS script and a table."""

import csv

import numpy as np

import droopcert as dc

SCRIPT = """
Clear
New Circuit.site basekv=12.47 pu=1.01 bus1=grid mvasc3=200 mvasc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km normamps=200
New Line.head bus1=grid bus2=pole linecode=wire length=1 units=km
New Line.spur bus1=pole bus2=barn switch=yes
New Load.barn bus1=barn kv=12.47 kw=0.01
New Line.recloser bus1=pole bus2=yard switch=yes
New Line.lane bus1=yard bus2=corner linecode=wire length={lane} units=km
New Line.tie bus1=corner bus2=gate switch=yes
New Line.drive bus1=gate bus2=works linecode=wire length={drive} units=km
New Transformer.shop buses=[works shop] conns=[delta wye] kvs=[12.47 0.48] kvas=[{kva} {kva}] xhl=3
New Load.homes bus1=corner kv=12.47 kw={homes} pf=0.97 model=2
New Load.farm bus1=corner.1 phases=1 kv=7.2 kw={farm} pf=0.95
New Load.shop bus1=shop kv=0.48 kw={shop} pf=0.92 model=2
New Generator.pv bus1=corner kv=12.47 kw={pv} pf=1 kva={pv_kva} conn=delta
{more}
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
{last}
Solve
"""
BATTERY = {
    "name": "battery", "bus": "yard", "rating_kva": 700, "frequency_droop_pct": 1,
    "voltage_droop_pct": 3, "x_pu": 0.12, "r_pu": 0.015, "current_limit_pu": 1.5,
    "voltage_pu": 1.01, "energy_kwh": 1000, "soc_pct": 80,
}  # fmt: skip
SECOND = BATTERY | {"name": "second", "bus": "works", "rating_kva": 500}
MOTOR = {"name": "pump", "bus": "shop", "kind": "motor", "max_kw": 20, "inertia_s": 0.1}


def files(folder, seed=0, rows=(BATTERY,), load=1.0, sun=1.0, name="site", **changes):
    """The script and the table. `load` and `sun` are multipliers, as in a profile."""
    rng = np.random.default_rng(seed)
    data = {"lane": rng.uniform(0.5, 2), "drive": rng.uniform(0.5, 2), "kva": 300}
    data |= {"homes": rng.uniform(80, 120), "farm": rng.uniform(5, 15), "more": "", "last": ""}
    data |= {"shop": rng.uniform(60, 100), "pv": rng.uniform(60, 100)} | changes
    data |= {key: load * data[key] for key in ("homes", "farm", "shop")}
    data |= {"pv": sun * data["pv"], "pv_kva": 1.2 * data["pv"]}
    script, table = folder / f"{name}.dss", folder / f"{name}.csv"
    script.write_text(SCRIPT.format(**data), encoding="utf-8")
    with table.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
    return script, table


def site(folder, *given, island_at="recloser", **changes):
    script, table = files(folder, *given, **changes)
    return dc.read(script, inverters=table, island_at=island_at)


def profile(folder, load, sun):
    """Hourly, from midnight."""
    lines = (f"{k:02}:00,{a},{b}\n" for k, (a, b) in enumerate(zip(load, sun, strict=True)))
    (path := folder / "day.csv").write_text("time,load,generation\n" + "".join(lines), "utf-8")
    return path
