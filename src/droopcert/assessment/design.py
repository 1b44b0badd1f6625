"""The islanding test, as the design of a droop makes it for each table that it tries."""

from functools import cache

from droopcert.assessment.disturbances import islanding
from droopcert.assessment.rows import ISLANDING, Row
from droopcert.assessment.simulated import SETTLES, simulated
from droopcert.assessment.site import Site, State
from droopcert.core.criteria import KEYS, Finding
from droopcert.core.errors import InputError
from droopcert.core.inverters import Inverters
from droopcert.core.settings import with_columns
from droopcert.full.droop import Islanding, with_factor
from droopcert.full.monitors import described

_SETTINGS = ("frequency_droop", "damping", "tau", "voltage_damping", "voltage_tau")


def islanding_of(site: Site, table: Inverters) -> Islanding | None:
    """None without criteria, or where no switch parts the island from a grid."""
    if not (site.requirements.criteria and site.network.origin and site.origin.feeder.island):
        return None
    if not (plan := islanding(site)).disturbances:
        return None
    on_grid = cache(site.network_at)

    def rows(settings: Inverters) -> list[Row]:
        found: list[Row] = []
        for each in plan.disturbances:
            when = site.label(each.hour)
            try:
                network = on_grid(each.hour, each.before)
            except InputError as error:
                return [Row.of_condition(ISLANDING, SETTLES, str(error), when)]
            assert network.inverters is not None
            own = [settings.labels.index(label) for label in network.inverters.labels]
            network = with_columns(network, **{k: getattr(settings, k)[own] for k in _SETTINGS})
            found += simulated(ISLANDING, when, State(network), site.requirements, each.what).rows
        return found

    @cache
    def test(factor: float) -> tuple[float, str]:
        row = max(rows(with_factor(table, factor)), key=lambda row: row.utilisation)
        if row.passes:
            return row.utilisation, ""
        finding = Finding(row.name, row.limit, row.worst, row.where, False, "simulated")
        cause = row.note or (described(finding) if row.name in KEYS else f"{row.name} fails")
        return row.utilisation, f"on islanding{f' at {row.when}' * bool(row.when)}, {cause}"

    hours = " and ".join(site.label(each.hour) for each in plan.disturbances)
    return Islanding(f"the islanding transient at {hours or 'the load as read'}", test)
