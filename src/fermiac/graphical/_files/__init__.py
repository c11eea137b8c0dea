"""Network files. A parser finds declarations and their lines, and `assembly` checks them."""

import re
from pathlib import PurePath
from typing import Any

from fermiac._archive import PathLike
from fermiac._arguments import as_choice, as_path
from fermiac.graphical._bayesian import BayesianNetwork
from fermiac.graphical._files import bif, uai, xmlbif
from fermiac.graphical._files.text import Source, write_text
from fermiac.graphical._markov import MarkovNetwork
from fermiac.graphical._model import Model
from fermiac.graphical._network import Network

_WRITERS = {"bif": bif.text_of, "uai": uai.text_of}


def _model_of(network: Any) -> Model:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a BayesianNetwork or a MarkovNetwork, got {network!r}")
    return network._model


def read_network(path: PathLike) -> BayesianNetwork | MarkovNetwork:
    """Read a BIF, XMLBIF or UAI file, which may be gzipped. Its content tells which it is.

    The variables and states of a UAI file are named 0, 1, ...

    Parameters
    ----------
    path : str or path
        The file, of at most 64 MB once unzipped.

    Returns
    -------
    BayesianNetwork or MarkovNetwork

    Raises
    ------
    FileFormatError
        With the line and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from fermiac.graphical import read_network
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "coin.bif")
    ...     _ = path.write_text('''
    ...         variable coin { type discrete [2] { heads, tails }; }
    ...         probability (coin) { table 0.4, 0.6; }''')
    ...     read_network(path).query()["coin"]["tails"]
    0.6
    """
    source = Source(path)
    if re.match(r"\s*<", source.text):
        return xmlbif.parse(source)
    return uai.parse(source) if uai.is_uai(source.text) else bif.parse(source)


def read_evidence(
    path: PathLike, network: BayesianNetwork | MarkovNetwork | None = None
) -> dict[Any, Any]:
    """Read a UAI evidence file, as a dict for `evidence`.

    Parameters
    ----------
    path : str or path
        The file, which numbers variables and states from 0.
    network : BayesianNetwork or MarkovNetwork, optional
        With it, the numbers are checked and become its names. That is needed unless its names
        are the numbers.

    Returns
    -------
    dict
        The state of each observed variable.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from fermiac.graphical import MarkovNetwork, read_evidence
    >>> network = MarkovNetwork({"lamp": ["off", "on"]}, {"lamp": [3, 1]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lamp.evid")
    ...     _ = path.write_text("1  0 1")
    ...     read_evidence(path), read_evidence(path, network)
    ({0: 1}, {'lamp': 'on'})
    """
    model = None if network is None else _model_of(network)
    return uai.parse_evidence(Source(path), model)


def write_network(
    network: BayesianNetwork | MarkovNetwork, path: PathLike, *, format: str | None = None
) -> None:
    """Write a file that `read_network` reads back with the same names and tables.

    Parameters
    ----------
    network : BayesianNetwork or MarkovNetwork
        The network to write.
    path : str or path
        It is gzipped if it ends in ``.gz``, and replaced only once the new file is whole.
    format : {"bif", "uai"}, optional
        By default, the extension. BIF holds only Bayesian networks, and makes all names text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from fermiac.graphical import MarkovNetwork, read_network, write_network
    >>> network = MarkovNetwork({"lamp": ["off", "on"]}, {"lamp": [3, 1]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_network(network, path := pathlib.Path(folder, "lamp.uai"))
    ...     read_network(path).states
    {'lamp': ('off', 'on')}
    """
    model, path = _model_of(network), as_path("path", path)
    name = PurePath(path).name.lower()
    if format is None and (format := name.removesuffix(".gz").rpartition(".")[2]) not in _WRITERS:
        raise ValueError(
            f"the path {path!r} does not end in .bif or .uai, so give format='bif' or 'uai'"
        )
    text = _WRITERS[as_choice("format", format, _WRITERS)](model, network.name)
    write_text(path, text, name.endswith(".gz"))
