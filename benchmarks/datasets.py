"""The data that the benchmarks load, unpacked or generated into a scratch folder."""

import lzma
import os
import random
import shutil
from datetime import date, timedelta
from pathlib import Path

PUBLIC_DATA = Path(os.environ.get("ATLAS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

_XSD = "http://www.w3.org/2001/XMLSchema#"
_PREFIXES = f"PREFIX c: <http://example.org/catalogue#> PREFIX xsd: <{_XSD}>\n"

# Prices are uniform from 0 to 10,000 and dates over 10,000 days, so each range selects 0.1% of the items.
CATALOGUE_QUERIES = {
    "range-price": _PREFIXES + "SELECT ?i ?p WHERE { ?i c:price ?p FILTER(?p >= 4000 && ?p < 4010) }",
    "range-date": _PREFIXES
    + 'SELECT ?i ?d { ?i c:listed ?d FILTER(?d >= "2010-03-01"^^xsd:date && ?d < "2010-03-11"^^xsd:date) }',
    "top-prices": _PREFIXES + "SELECT ?i ?p WHERE { ?i c:price ?p } ORDER BY DESC(?p) ?i LIMIT 10",
}


def lubm_file(universities: int) -> Path:
    return PUBLIC_DATA / "lubm" / f"lubm-{universities}.nt.xz"


def lubm(universities: int, scratch: Path) -> Path:
    return unpacked(lubm_file(universities), scratch)


def unpacked(packed: Path, scratch: Path) -> Path:
    if not packed.exists():
        raise SystemExit(f"{packed} is missing: see Data in docs/development.md")
    path = scratch / packed.stem
    if not path.exists():
        with lzma.open(packed) as source, path.open("wb") as target:
            shutil.copyfileobj(source, target)
    return path


def lubm_queries() -> dict[str, str]:
    return {path.stem: path.read_text() for path in sorted((PUBLIC_DATA / "lubm" / "bench").glob("*.rq"))}


def catalogue(statements: int, scratch: Path) -> Path:
    chance, path = random.Random(0), scratch / "catalogue.nt"
    with path.open("w") as out:
        for number in range(statements // 5):
            item = f"<http://example.org/item/{number}>"
            # No trailing zero, which Oxigraph would drop from its answers.
            price = f"{chance.randrange(10_000)}.{chance.randrange(10)}{chance.randrange(1, 10)}"
            values = {
                "name": f'"Item {number}"',
                "vendor": f"<http://example.org/vendor/{chance.randrange(500)}>",
                "price": f'"{price}"^^<{_XSD}decimal>',
                "cores": f'"{2 ** chance.randrange(8)}"^^<{_XSD}integer>',
                "listed": f'"{date(2000, 1, 1) + timedelta(chance.randrange(10_000))}"^^<{_XSD}date>',
            }
            for name, value in values.items():
                out.write(f"{item} <http://example.org/catalogue#{name}> {value} .\n")
    return path


def catalogue_update(number: int) -> str:
    cores = f"<http://example.org/item/{number}> c:cores"
    return _PREFIXES + f"DELETE {{ {cores} ?n }} INSERT {{ {cores} 3 }} WHERE {{ {cores} ?n }}"
