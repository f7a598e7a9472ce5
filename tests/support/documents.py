"""Documents as sets of text, and comparison up to blank node names."""

import io
import tarfile
import zipfile

import pyoxigraph as ox

from atlas.rdf.reading import Batches, ReadOptions


def rows(batches):
    """(s, p, o, g) for each statement; g is None in the default graph."""
    found = []
    for batch in batches:
        found += zip(*(batch.terms.lookup(ids) for ids in (batch.s, batch.p, batch.o, batch.g)), strict=True)
    return found


def read_with_report(source, format=None, **options):
    """The statements as a list, which keeps repeats."""
    batches = Batches(source.encode() if isinstance(source, str) else source, ReadOptions(format, **options))
    return rows(batches), batches.report


def read(source, format=None, **options):
    return set(read_with_report(source, format, **options)[0])


def archive(kind, files):
    """A `zip`, `tar`, `tar.gz` or `tar.xz` of texts or bytes, by name."""
    files = {name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
    content = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as zipped:
            for name, text in files.items():
                zipped.writestr(name, text)
    else:
        with tarfile.open(fileobj=content, mode=f"w:{kind[4:]}") as tar:
            for name, text in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(text)
                tar.addfile(entry, io.BytesIO(text))
    return content.getvalue()


def canonical(statements):
    """From text tuples or pyoxigraph's quads. Its Dataset, unlike its Store, keeps literals as written."""
    lines = [" ".join(filter(None, each)) if isinstance(each, tuple) else str(each) for each in statements]
    dataset = ox.Dataset(ox.parse("".join(line + " .\n" for line in lines), ox.RdfFormat.N_QUADS))
    dataset.canonicalize(ox.CanonicalizationAlgorithm.UNSTABLE)
    return set(map(str, dataset))
