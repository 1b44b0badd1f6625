"""Proof format 2, which is read and translated into format 3 but no longer written.

Release 0.2.0 wrote this format for the full model. It holds the reduced circuit and the settings of
grid-forming inverters. `verify` builds the equations below from them in ball arithmetic, as a
system of version 3, and tests that. A file may have 7 million numbers, and a case 3,000 signals and
4,000 buses and loads.

The top level has `format`, `version`, `written_by`, `claim` and `cases`, as in version 3. A
`load_pct` above 0 needs `waveforms` in every case. A matrix is a complex list, row by row. A case
has these fields:

- `name`, `omega`, `load_lag`: Its name, ω₀ in rad/s, and the loads' lag T in seconds.
- `inverters`: `name`; `island` (−1 on the grid); `base` in MVA; whether it is `rated` and measures
  `at_terminal`; `current_limit`; and, per unit and in seconds, `damping` d, `tau` τ, `inertia` H,
  `filter` T_p, `voltage_droop` m_q, `voltage_lag` T_e, `voltage_ki` k_i and `voltage_filter` T_q.
- `conductors`: Each one's `inverter`, and its `source`, `current` and `terminal` voltage in the
  steady state, per unit and resolved along its source.
- `fluxes`: The `island` of each state of the circuit.
- `load_groups`: Whether it is a `generator`, and the `reach` in voltage within which its law has no
  jump.
- `load_terms`: The terms of each group's law, as in a curve of version 3: `group`, `weight`,
  `exponent`, and for a `kink` its `edge`.
- `buses`: `name`, and the bus's own `step_kw`. The larger of that and the claim's is verified.
- `circuit`: The matrices `a`, `b`, `c` and `d`.
- `steps`, `waveforms`: The number of `columns`, and the matrices `b`, `d` and `d_rate`: for 1 MW at
  each bus, and for each load's own current.
- `witness`: `norm_cells` and `step_cells`: two time grids, in seconds. Each lasts 1 s or more.

The equations are all in changes from the steady state. Where the factor on the left is 0, the
equation is solved for its unknown.

- The circuit's states f: ḟ = a f + b U + b_w w − j Ω f, with U = (e, σ, σ̇, Ω).
- Conductors' currents i and terminal voltages v; groups' voltages u: (i, v, u) = c f + d U + d_w
  w + d_rate ẇ.
- An inverter's angle x and speed ω: ẋ = ω, and (2H/ω₀) ω̇ = −p − d x − τ ω.
- Its measured power: T_p ṗ = P − p, where P + jQ is the mean over its conductors of v ī, or of e ī.
- Its voltage error: T_q ε̇ = m_q Q + V − ε. V counts only where k_i > 0: the mean of |v|, or else
  E.
- Its magnitude E: Ė = −k_i ε where k_i > 0, or else T_e Ė = −E − ε.
- Its sources e: Those in the steady state, scaled by its magnitude and turned by x less its
  island's mean angle.
- An island's speed Ω: The mean of its inverters' ω, weighted by `base`.
- A load group's state σ: T σ̇ = −σ + (1 + u) (K(|1 + u|) − 1), plus u for a generator.
"""
