"""One seeded, balanced, radial feeder of any size, written in each format."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

KV = 12.47


class OneFeeder:
    """Buses 1 to `size`, with the grid at bus 1. Line k feeds bus k + 2, which has load k."""

    def __init__(self, size, seed=0):
        rng = np.random.default_rng(seed)
        self.size = size
        self.far = np.arange(2, size + 1)
        self.near = rng.integers(1, self.far)
        self.ohms = rng.uniform(0.2, 1.5, size - 1) + 1j * rng.uniform(0.2, 1.5, size - 1)
        self.load = (rng.uniform(1, 5, size - 1) + 1j * rng.uniform(0, 2, size - 1)) / size

    def _rows(self, form, impedance_base=1.0, power_base=1.0):
        z, s = self.ohms / impedance_base, self.load / power_base
        columns = self.near, self.far, z.real, z.imag, s.real, s.imag
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return "".join(form.format(i=i, j=j, r=r, x=x, p=p, q=q) for i, j, r, x, p, q in rows)

    def voltage(self):
        """Per unit, by a fixed point that shares no code with the readers."""
        lines = np.tile(np.arange(self.size - 1), 2)
        ends = np.concatenate([self.near, self.far]) - 1
        incidence = sparse.csc_array((np.repeat([1.0, -1.0], self.size - 1), (lines, ends)))[:, 1:]
        solve = splu(
            (incidence.T @ sparse.diags_array(KV**2 / self.ohms) @ incidence).tocsc()
        ).solve
        voltage = np.ones(self.size - 1, dtype=complex)
        for _ in range(20):
            voltage = 1 - solve(np.conj(self.load / voltage))
        return np.concatenate([[1], voltage])

    def dss(self, folder):
        head = f"Clear\nNew Circuit.one bus1=1 basekv={KV} pu=1 r1=0 x1=1e-7 r0=0 x0=1e-7\n"
        body = self._rows(
            "New Line.{j} bus1={i} bus2={j} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 length=1\n"
            f"New Load.{{j}} bus1={{j}} kv={KV} kw={{p}} kvar={{q}} model=1 vminpu=0.7\n",
            power_base=1e-3,
        )
        tail = f"Set VoltageBases=[{KV}]\nCalcVoltageBases\nSet tolerance=1e-9\nSolve\n"
        return _saved(folder / "Master.dss", head + body + tail)

    def matpower(self, folder):
        rest = f"0 0 1 1 0 {KV} 1 1.1 0.9;\n"
        buses = f"1 3 0 0 {rest}" + self._rows("{j} 1 {p} {q} " + rest)
        lines = self._rows("{i} {j} {r} {x} 0 0 0 0 0 0 1 -360 360;\n", KV**2 / 10)
        return _saved(
            folder / "one.m",
            f"function mpc = one\nmpc.version = '2';\nmpc.baseMVA = 10;\nmpc.bus = [\n{buses}];\n"
            f"mpc.gen = [1 0 0 10 -10 1 10 1 10 0];\nmpc.branch = [\n{lines}];\n",
        )

    def net(self):
        import pandapower as pp

        net, numbers = pp.create_empty_network(), np.arange(1, self.size + 1)
        pp.create_buses(net, self.size, KV, index=numbers, name=list(map(str, numbers)))
        pp.create_ext_grid(net, 1)
        pp.create_lines_from_parameters(
            net, self.near, self.far, 1.0, self.ohms.real, self.ohms.imag, 0.0, 1.0
        )
        pp.create_loads(net, self.far, self.load.real, self.load.imag)
        return net

    def json(self, folder):
        import pandapower as pp

        return _saved(folder / "one.json", pp.to_json(self.net()))

    def lines(self, folder):
        rows = self._rows(f"{{i}},{{j}},{{r}},{{x}},{KV}\n")
        return _saved(folder / "lines.csv", f"from,to,r_ohm,x_ohm,kv\n{rows}")

    def buses(self, folder):
        rows = "".join(
            f"{bus},{np.angle(v, deg=True)},{abs(v)},{int(bus == 1)}\n"
            for bus, v in enumerate(self.voltage().tolist(), 1)
        )
        return _saved(folder / "buses.csv", f"bus,angle_deg,voltage_pu,stiff\n{rows}")


def _saved(path, text):
    path.write_text(text, encoding="utf-8")
    return path
