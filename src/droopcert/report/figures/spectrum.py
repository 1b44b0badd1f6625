"""The eigenvalues of either model in the complex plane."""

import numpy as np
from matplotlib.axes import Axes

from droopcert.core.modes import Modes
from droopcert.full.modes import FullModes
from droopcert.report.figures import style
from droopcert.report.page import number


def eigenvalues(ax: Axes, modes: Modes) -> None:
    title, values = f"{modes.stability.capitalize()}. {modes.reason}", modes.eigenvalues
    if not len(values):
        style.message(ax, "No slow mode was found", title)
        return
    dominant, voltage, at = values[0], modes.voltage_share > 0.5, "at bus"
    groups = [
        (values[~voltage], "o", style.BLUE, "angle modes"),
        (values[voltage], "^", style.ORANGE, "voltage modes"),
    ]
    if isinstance(modes, FullModes):  # It has every mode, and not only those that are listed.
        dominant, spectrum, at = modes.eigenvalue, modes.spectrum, "at"
        values = spectrum.values[spectrum.counts & (spectrum.values.imag >= 0)]
        groups = [(values, "o", style.BLUE, "")]
    for some, marker, colour, name in groups:
        if len(some):
            hertz = some.imag / (2 * np.pi)
            ax.plot(some.real, hertz, marker, color=colour, ms=7, mec="w", mew=0.5, label=name)
    least = int(modes.damping_ratio.argmin())
    marks = [(0, "o", f"dominant mode: {number(dominant.real)}/s")]
    if modes.frequency[least]:
        marks.append((least, "s", f"least damping ratio: {number(modes.damping_ratio[least], 3)}"))
    for k, marker, label in marks:
        place = modes.eigenvalues[k].real, modes.frequency[k]
        label += f", {at} {style.plain(modes.buses(k)[0])}"
        ax.plot(*place, marker, ms=13, label=label, **style.RING)
    ax.axvline(0, color=style.INK, linewidth=1, label="modes to the right of this grow")
    size = np.abs(values.real[values.real != 0])
    if len(size) and size.max() > 30 * size.min():
        ax.set_xscale("symlog", linthresh=style.decade(max(size.min(), size.max() / 1e6)))
        style.plain_ticks(ax.xaxis)
    ax.margins(0.06)
    if not values.imag.any():
        ax.set(ylim=(-0.1, 1), yticks=[0])
    style.frame(ax, title, "real part (1/s)", "frequency (Hz)")
    style.legend(ax, below=34, markerscale=0.7)
