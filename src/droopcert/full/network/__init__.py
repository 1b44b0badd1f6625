"""The circuit of the full model, and its reduction to the devices' ports.

Edge cases
----------

- No load or ground closes a path, as in a line table or behind a delta winding: The inverters carry
  a load step in that direction themselves, at once.
- Modes of the circuit above 3 × 10⁴ rad/s: They come from treating line charging as instantaneous,
  and are made instantaneous too.
- A switching: Each branch keeps its flux as far as the new circuit lets it, so the reduced currents
  jump.
- More than 64 load phases that are not constant-impedance: They are gathered into at most 64 groups
  that see nearly one voltage, so a large load on a long service stays apart. Each phase keeps its
  own law.
- A voltage below half of its steady-state value: Every load and generator is then
  constant-impedance.
- An inverter's filter of exactly 50 ms: The loads' lag is shortened by 0.4%, since a repeated
  eigenvalue would leave the certificate no eigenvectors.
- A switching leaves a phase with no source: Its loads are constant-impedance, and a load step is
  drawn only on the phases that have a supply.
- A row with no rating: It has no current limit or rating to test, and a warning says so.
"""
