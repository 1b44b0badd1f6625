"""A page as one self-contained HTML file."""

from base64 import b64encode
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from droopcert.io.files import PathLike, atomic
from droopcert.report import figures
from droopcert.report.page import PRINTED, TONES, Page, Picture


def write_report(path: PathLike, page: Page, command: str) -> None:
    render(path, "report.html", page=page, printed=PRINTED, command=command)


def render(path: PathLike, template: str, /, **values: object) -> None:
    """Every value is escaped."""
    environment = Environment(
        loader=PackageLoader("droopcert.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = _png
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    text = environment.get_template(template).render(
        **values, tones=TONES, version=version("droopcert")
    )
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def _png(picture: Picture) -> str:
    return b64encode(figures.png(picture.result, **picture.options)).decode()
