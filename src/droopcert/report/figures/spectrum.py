"""The full model's eigenvalues in the complex plane."""

import numpy as np
from matplotlib.axes import Axes

from droopcert.full.modes import FullModes
from droopcert.report.figures import style
from droopcert.report.page import number


def eigenvalues(ax: Axes, modes: FullModes) -> None:
    title = f"{modes.stability.capitalize()}. {modes.reason}"
    if not len(modes.eigenvalues):
        style.message(ax, "The model has no slow mode", title)
        return
    spectrum = modes.spectrum
    values = spectrum.values[spectrum.counts & (spectrum.values.imag >= 0)]
    ax.plot(values.real, values.imag / (2 * np.pi), "o", color=style.BLUE, ms=6, mec="w", mew=0.5)
    least = int(modes.damping_ratio.argmin())
    marks = [(0, "o", f"rightmost: {number(modes.eigenvalue.real)}/s")]
    if modes.frequency[least]:
        marks.append((least, "s", f"least damping ratio: {number(modes.damping_ratio[least], 3)}"))
    for k, marker, label in marks:
        place = modes.eigenvalues[k].real, modes.frequency[k]
        label += f", at {style.plain(modes.buses(k)[0])}"
        ax.plot(*place, marker, ms=13, label=label, **style.RING)
    ax.axvline(0, color=style.INK, linewidth=1, label="modes to the right of this grow")
    size = np.abs(values.real)
    if size.max() > 30 * size.min():
        ax.set_xscale("symlog", linthresh=style.decade(max(size.min(), 1e-3)))
        style.plain_ticks(ax.xaxis)
    ax.margins(0.06)
    if not values.imag.any():
        ax.set(ylim=(-0.1, 1), yticks=[0])
    style.frame(ax, title, "real part (1/s)", "frequency (Hz)")
    style.legend(ax, below=34, markerscale=0.7)
