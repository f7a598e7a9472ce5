"""Other libraries' listing of simple paths. Each runs in a process of its own, so that it can be stopped."""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import numpy as np

Listing = Callable[[int, int, int], int]


def _igraph(vertices: int, pairs: np.ndarray) -> Listing:
    import igraph

    graph = igraph.Graph(vertices, pairs)
    return lambda start, end, length: len(graph.get_all_simple_paths(start, end, maxlen=length))


def _rustworkx(vertices: int, pairs: np.ndarray) -> Listing:
    import rustworkx

    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(vertices))
    graph.add_edges_from_no_data(list(map(tuple, pairs.tolist())))
    return lambda start, end, length: len(rustworkx.all_simple_paths(graph, start, end, cutoff=length + 1))


def _networkx(_: int, pairs: np.ndarray) -> Listing:
    import networkx

    graph = networkx.MultiGraph(pairs.tolist())
    return lambda start, end, length: len(list(networkx.all_simple_edge_paths(graph, start, end, length)))


LIBRARIES = {"igraph": _igraph, "rustworkx": _rustworkx, "NetworkX": _networkx}


def _run(name: str, pairs: np.ndarray, question: tuple[int, int, int], pipe: Connection) -> None:
    listing = LIBRARIES[name](int(pairs.max()) + 1, pairs)
    pipe.send(None)
    began = time.perf_counter()
    pipe.send((listing(*question), time.perf_counter() - began))


def measure(
    name: str, pairs: np.ndarray, question: tuple[int, int, int], patience: float
) -> tuple[int, float] | None:
    """The number of paths and the seconds to list them, with the graph already built; None if too slow."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(name, pairs, question, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(patience) else None
    except EOFError:
        raise SystemExit(f"{name} did not run: install the `bench` extra") from None
    finally:
        process.kill()
        process.join()
