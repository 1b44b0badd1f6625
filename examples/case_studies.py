"""Redo the case studies of Cui and Zhang's paper, and draw every figure in the docs.

python examples/case_studies.py [FOLDER] [--coarse]
"""

import argparse
import sys
from io import BytesIO
from math import degrees, radians
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import droopcert as dc
from droopcert.report.figures import plot
from droopcert.report.figures.style import OWN
from droopcert.report.page import angle, number, up

DAMPING = [0.27, 0.22, 0.27, 0.21, 0.21]
"""As the paper prints it, for the five-bus case."""
TAU = [1.2, 1.0, 0.8, 1.0, 1.2]
"""From the source of that case's impedances. The paper gives none."""
METHODS = ("max-norm", "eip", "diagonal", "lure")


def five_bus(folder, coarse):
    network = dc.read("five-bus")
    results = [dc.check(network, DAMPING, TAU, method, rate=0) for method in METHODS]
    figure = Figure((7.5, 5), layout="compressed", gid=OWN)
    view = {"lines": ("1-2", "2-5"), "limit": radians(240), "rays": 8 if coarse else 120}
    plot(results[0], figure.add_subplot(), kind="slice", others=results[1:], **view)
    write(figure, folder / "five-bus-regions.png")

    print("Five buses, the paper's damping")
    # The smallest starts with Δδ12 = cos t and Δδ25 = sin t, and each region's reach along them.
    turn = np.linspace(0, 2 * np.pi, 3600, endpoint=False)
    starts = np.c_[np.cos(turn), np.sin(turn)] @ [[2, -1, 0, 0, -1], [1, 1, 0, 0, -2]] / 3
    for result in results:
        area = np.pi * np.mean(np.degrees(1 / result.region.size(starts)) ** 2)
        size = f"margin {angle(result.margin)}, radius {angle(result.radius)}"
        print(f"  {result.method}: {size}, area {number(area, 3)} square degrees")
    print(f"  the paper's set: area {number(degrees(2 * results[1].margin) ** 2, 3)}")
    print(f"  nearest escape found: {number(degrees(dc.stress(results[0]).bound))}°")
    fitted = dc.design(network, alpha=0.48, method="eip", rate=0)
    print(f"  least damping at α = 0.48: {', '.join(map(up, fitted.damping))}")


def dynamics(folder, network):
    """The paper's damping for 120°, whose ellipsoid holds a start with one bus 80° out."""
    plan = dc.design(network, radians(120), "eip")
    start = np.where(np.array(network.inverter_names) == "62", radians(-80), 0)
    print(f"IEEE 123, bus 62 starts at -80°; free margin {angle(dc.free_margin(network))}")
    print(f"  ‖d‖₂ {up(plan.norm)}; the start is certified: {plan.contains(start)}")
    runs = {}
    for share in (1, 0.5, 0.01, 0.001):
        runs[share] = dc.simulate(network, share * plan.damping, start=start, until=100)
        verdict = dc.check(network, share * plan.damping, method="eip", margin=plan.margin).verdict
        print(f"  {100 * share:g}% of it: {verdict}; {runs[share].outcome}: {runs[share].reason}")

    figure = Figure((9, 3.9), layout="constrained", gid=OWN)
    left, right = figure.subplots(1, 2)
    buses = ("62", "63", "60")
    plot(runs[1], left, result=plan, buses=buses, log_time=True)
    plot(runs[0.001], right, buses=buses, log_time=True)
    retitle(left, f"The paper's damping: {runs[1].outcome}")
    retitle(right, f"0.1% of it: {runs[0.001].outcome}")
    write(figure, folder / "ieee123-dynamics.png")


def fronts(folder, network):
    line = dc.pareto(network, line="L1", methods="eip", rate=0)
    every = dc.pareto(network, rate=0)
    for name, front in (("line-1", line), ("all-lines", every)):
        figure = Figure((7, 5), layout="constrained", gid=OWN)
        plot(front, figure.add_subplot())
        write(figure, folder / f"ieee123-front-{name}.png")
    print("IEEE 123, the fronts")
    for k in (0, 9, 19):
        size = f"margin {angle(line.margin[k])}, radius {angle(line.radius[k])}"
        print(f"  line 1 at α = {line.alpha[k]:g}: {size}, ‖d‖₂ {up(line.norm[k])}")
    for k in np.flatnonzero(np.isclose(every.margin, radians(60))):
        size = f"radius {angle(every.radius[k])}, ‖d‖₂ {up(every.norm[k])}"
        print(f"  all lines at 60° by {every.methods[k]}: {size}")


def retitle(ax, title):
    ax.set_title(title, loc="left", fontsize=10.5, weight="bold")


def write(figure, path):
    """With a palette, the file is a third of the size."""
    image = BytesIO()
    figure.savefig(image, format="png", dpi=130, bbox_inches="tight")
    small = Image.open(image).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[1] / "docs" / "figures"
    parser.add_argument("folder", nargs="?", type=Path, default=default)
    parser.add_argument("--coarse", action="store_true", help="simulate fewer starts")
    options = parser.parse_args(arguments)
    options.folder.mkdir(parents=True, exist_ok=True)
    five_bus(options.folder, options.coarse)
    network = dc.read("ieee123", islanded=True)
    dynamics(options.folder, network)
    fronts(options.folder, network)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # Not every console has α.
    main()
