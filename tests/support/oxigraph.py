"""pyoxigraph as a judge."""


def oxigraph_rows(store, text):
    """A SELECT's solutions, as one dict of bound terms a row."""
    solutions = store.query(text)
    names = [variable.value for variable in solutions.variables]
    return [{name: str(row[name]) for name in names if row[name] is not None} for row in solutions]
