"""Proof format 3: load steps, proved on a linear system and a list of nonlinear operations.

Every version is strict JSON, written in ASCII. Each number stands for the nearest double, which is
then taken exactly. Every field is required. An unknown or repeated field is refused, since it might
carry a claim that would go unchecked. Later releases will read every version.

A table is an object of equally long lists, and positions count from 0. A complex list is an object
with the lists `real` and `imag`.

- `format`, `version`, `written_by`: `"droopcert-proof"`, 3 and the program.
- `claim`: `method` (`"small-gain"`), `step_kw`, `step_pf`, `load_pct`, `frequency_band_pct` and
  `voltage_band_pct`; the `criteria`, by their keys; and `at`, which lists the buses, or is null for
  all. With criteria, a band may be null. They hold in every case.
- `feeder`: Its `name`; a table of its `files`, with each `name` and `sha256`; whether it is
  `islanded`, and has `prescribed` voltages; the branches that are `opened`; those that bound an
  island, as `island_at`, which is null or absent for a whole feeder; whether `outages` were
  studied; and the number of `scenarios`.
- `devices`: The inverter table in use, with null for a blank, and a `label` for each row.
- `checksum`: The SHA-256 of `feeder`, `devices` and each case in turn. Each is written as Python's
  JSON with sorted keys, no spaces, every number as a double, and no −0.
- `cases`: One, or one for each distinct scenario of a study.

Each case is a real linear system, in changes from the steady state, with a list of nonlinear
operations R:

    ż = A z + B r + B_w w,    y = C z + D r + D_w w + D_v ẇ,    r = R(y).

Each entry of w follows its input through a lag of 2 ms. The first inputs are 1 MW at each bus. Any
others are the own currents of the load phases, which `load_pct` scales. A study has none of those.

- `name`, `frequency_hz`: Its name and the nominal frequency.
- `devices`: Null for the proof's own table, as in the first case, or else the table of those in
  service.
- `states`, `remainders`, `outputs`, `inputs`: The lengths of z, r, y and w.
- `signals`: The operations read only this many of the first rows of y. Only limits read the others.
- `step_pf`: The power factor of the 1 MW at each bus.
- `load_pct`: The most that may be claimed for any waveform.
- `criteria`: The keys for which `limits` has every row.
- `after_outage`: The steady state follows an outage, so the `steady_` criteria do not apply.
- `buses`, `everywhere`: A table of each `name` with its own `up_kw` and `down_kw`, and whether
  those are all the live buses. The larger of each size and the claim's is verified.
- `system`: The matrices `a`, `b`, `c`, `d`, `b_w`, `d_w` and `d_v`, each as base64 of little-endian
  doubles, row by row.
- `products`, `polars`, `curves`, `curve_terms`: The operations, as tables.
- `limits`: A table, with a row for each limit of each element, or for each of its phases.
- `witness`: `norm_cells` and `step_cells`: two time grids, in seconds. Each lasts 1 s or more.

Operations
----------

R is the sum of all the operations. A product adds `weight` y[`left`] y[`right`] to r[`into`].

A polar or a curve reads a = `scale_a` y[`read_a`] and b = `scale_b` y[`read_b`], and makes a
complex value ρ. It adds `weight_real` Re ρ to r[`into_real`], and `weight_imag` Im ρ to
r[`into_imag`].

- Polar: (1 + a) e^(jb) − 1 − a − jb.
- Curve: ΔK(m) − ΔK′(1) a, where m = |1 + a + jb|.
- Curve that is `scaled`: (1 + a + jb) ΔK(m) − ΔK′(1) a.

ΔK is the sum of the rows of `curve_terms` that name this `curve`. With c its complex `weight` and k
its `exponent`, a row adds c (m^k − 1). A row that is a `kink` instead adds c (m^k − `edge`^k), once
m has moved from 1 to beyond that edge (upwards, for an edge of 1), and has no part in ΔK′(1). A
curve holds while |m − 1| is below its `reach`, which is at most 0.8.

Limits
------

A row has the `element`, the name of the `limit` and its `unit`. It binds at all times, or only once
the feeder has `settled`.

Its reading must stay above `low` and below `high`, by the `room` that it leaves for ripple. Null
stands for no bound, and a place of −1 for zero.

- `steady`, `along`: A real reading is `steady` + y[`along`].
- `across`, `base`: With an `across`, it is |`steady` + y[`along`] + j
  y[`across`]| / (1 + y[`base`]).
- `metered`: It is read through a lag of half a cycle.
- `only`: The one bus for whose step it is tested, or −1 for every input.

What is checked in version 3
----------------------------

The verifier knows operations, and no device. Every array is a midpoint with a radius that encloses
all rounding, by Higham's bound on a floating-point sum of products.

- `step_kw`: A is stable. At each bus, the theorem of docs/small-gain.md gives a tube, and the tube
  is within every row of `limits`.
- `step_pf`: It equals the case's own.
- `step_kw` and `load_pct`: Neither is larger than the case's own, which have allowances that the
  verifier does not repeat.
- `load_pct`: Unless it is 0, the case has inputs for the loads, and the same holds for any
  waveform.
- `criteria`: The case lists each key. Every row of that name is at least as strict. Each source has
  its rows, and each bus has those of its own voltage. Damping ratio and droop margin are not part
  of a proof.
- `at`: The case has those buses, or else all.
- The two bands: Every source has a `frequency band` in Hz and a `voltage band` in pu that are at
  least as narrow.
- Each device with a `rating_kva`: It has a `rating` of at most 1 pu, and a `current limit` of at
  most its `current_limit_pu`, or 1 pu if that is blank.

Size
----

No file may exceed 1,000 MB. These limits also bound the verifier's memory and time. A larger proof
is refused at once, and is never written.

- The file: 70 million numbers, where one in a table counts as three.
- A case: 4,000 each of states, signals, remainders, inputs and cells in a grid; 500,000 rows in a
  table.
- Its samples: 30 million, as cells × the most of its outputs, limits and quadratic terms.
- The work, summed over the cases: 4 × 10¹³, as cells × outputs × n × (n + inputs). Here n is the
  most of its states, signals and remainders, and at least 200.
"""
