"""Proof format 1: the angle model's regions, and their verifier.

The angle model writes this format. It holds the couplings and the settings, and does not record the
feeder.

- `format`, `version`: `"droopcert-proof"` and 1.
- `written_by`: The program, as text. No part of the claim.
- `claim`: `method`, `radius_deg`, `margin_deg`, `drift_deg`, `rate` (1/s), and `swing_kw` for each
  inverter, to 15 digits. They hold together, in every case.
- `inverters`: Their names.
- `damping`, `tau`: MW/rad and MW·s/rad for each inverter, exactly as they were checked.
- `cases`: One or more networks.

Each case has:

- `name`: Its own name; `"base"` for a single result.
- `buses`: Names. A bus that is not stiff is the inverter of that name. An inverter that is not
  listed is absent from this case.
- `stiff`: Positions in `buses`, from 0.
- `lines`: The lists `name`, `from` and `to`; the last two are positions in `buses`.
- `coupling`: The lists `from_real`, `from_imag`, `to_real` and `to_imag`: each end's K, in MW.
- Or `envelope`: Four lists of bounds, as below.
- `witness`: For `eip` only: `vector` (v, for this case's inverters in bus order),
  `line_margins_deg`, and the `level` of the region Σ τ x² ≤ level, with x in radians.

What is checked in version 1
----------------------------

All the arithmetic, with its derivations, is in `inequalities`. It uses Arb's 128-bit balls, through
python-flint, and makes one pass over the lines. A comparison passes only if it holds for every
point of both balls.

- Both methods: 0 < radius ≤ 180°; drift ≤ 180°; margin ≤ 360°, or 180° for `eip`; rate > 0; margin,
  drift and swing ≥ 0; damping and τ > 0.
- `max-norm`: margin ≤ 2 × radius. At each bus, with its need computed from the couplings and the
  drift: damping ≥ need + rate × τ, and swing ≤ (damping − need) × radius. Where every line ends at
  a stiff bus, the need is that of a box as wide as the margin.
- `eip`, each line: b > 0; the ends differ by at most 0.1%; the set angle, the drift and half the
  line's margin stay below 90°; the line's margin is at least the claimed margin; the ellipsoid
  keeps the line within it.
- `eip`, each bus: v > 0, and damping ≥ (Qv)/v + rate × τ, with Q's weights computed from the
  couplings.
- `eip`, the region: the ellipsoid holds the box of the radius, and Σ swing²/τ ≤ rate² × level.

A line between two stiff buses does not move, and is skipped. Settling time, ramp and ride-through
follow from the radius, rate and swing, so the file does not state them.

Proofs of a study
-----------------

In the angle model, one file can prove one set of settings for many scenarios. Each outage is a
case. The time steps of one topology fold into an envelope, which gives each line four upper bounds.
With each end's coupling written as K = j |K| e^(ja), they bound:

- For `max-norm`, `from_size`, `to_size`: |K| at that end.
- `from_angle_deg`, `to_angle_deg`: |a| at that end.
- For `eip`, `size`: the mean of the two |K|.
- `loss_angle_deg`: |a_from + a_to| / 2, which is atan(|g| / b).
- `set_angle_deg`: |a_from − a_to| / 2.
- `mismatch`: the difference of the two |K|, over their mean.

An envelope joins a line's largest size with its worst angle, though they may come from different
time steps. For `max-norm` it also allows each angle either sign. So it can ask for more damping
than any one time step. Several envelopes, each over time steps that are alike, ask for less; exact
cases ask for no more than the time steps do.

Inverters that a switch joins or parts appear under a name such as `b + d (switched)`, with the
settings that they have in that case.
"""
