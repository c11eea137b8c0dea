"""An online filter as an archive, and back again. docs/online.md describes the format."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fermiac import _archive
from fermiac._archive import Archive, PathLike
from fermiac._arguments import Key, as_count
from fermiac._core.online_filter import CLOCKS
from fermiac._trace.layout import Layout
from fermiac._trace.traced import DTYPES, widest
from fermiac.statespace._options import Options
from fermiac.statespace._rows import Form
from fermiac.statespace._session import State

KIND, VERSION = "ParticleFilter", 2
_INTEGERS = ("resampled", "ancestors")


class Saved(NamedTuple):
    options: Options
    key: Key
    # The form of one state.
    form: Form
    state: State
    # With dates or durations: the first time, then the latest or with history every one.
    labels: NDArray[Any] | None


def widen(layout: Layout, form: Form) -> Layout:
    """The model's layout, as wide as a saved one, which must have the same keys and shapes."""
    own = Form.of_layout(layout)
    if own.describe() != form.describe():
        raise ValueError(
            f"the filter's states have {form.describe()}, but this model's have {own.describe()}"
        )
    for key, _, kind in form.parts:
        layout.fields[key] = layout.fields[key]._replace(kind=widest(kind, layout.fields[key].kind))
    return layout


def _form_to_json(form: Form | None) -> Any:
    if form is not None:
        for key, *_ in (*form.parts, *(form.columns or ())):
            if key is not None and type(key) not in (str, int):
                raise TypeError(f"only keys that are str or int can be saved, got {key!r}")
    return form and form._asdict()


def _form_from_json(fields: Any) -> Form | None:
    if fields is None:
        return None
    parts = tuple(
        (key, tuple(as_count("a length", n) for n in shape), DTYPES[kind].kind)
        for key, shape, kind in fields["parts"]
    )
    columns = tuple((key, DTYPES[kind].kind) for key, kind in fields["columns"] or ())
    return Form(parts, columns or None)


def _size(form: Form | None) -> int:
    return sum(int(np.prod(shape)) for _, shape, _ in form.parts) if form else 0


def _to_archive(saved: Saved) -> Archive:
    state = saved.state
    header = {
        "options": {**saved.options._asdict(), "additive": saved.options.additive is not None},
        "key": [f"{word:016x}" for word in saved.key],
        "step": state.step,
        "sums": [value.hex() for value in state.sums],
        "clock": list(CLOCKS)[state.clock],
        "state": _form_to_json(saved.form),
        "y": _form_to_json(state.y),
        "inputs": _form_to_json(state.inputs),
    }
    labels = {} if saved.labels is None else {"labels": saved.labels}
    return Archive(header, {**(state.arrays or {}), **labels})


def _check_arrays(saved: Saved, arrays: dict[str, NDArray[Any]]) -> None:
    """The cores trust these, so nothing in them may lead outside an array."""
    state, count, rows = saved.state, saved.options.n_particles, _size(saved.form)
    kept = state.step if saved.options.history else 1
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(["ess", "increments", "resampled", "acceptance"], ()),
        **dict.fromkeys(["mean", "var"], (rows,)),
        **dict.fromkeys(["log_weights"] + ["ancestors"] * saved.options.history, (count,)),
        "particles": (rows, count),
        "rows": (3 + _size(state.inputs) + _size(state.y),),
    }
    for name, shape in shapes.items():
        kind = "i" if name in _INTEGERS else "f"
        if (arrays[name].shape, arrays[name].dtype.kind) != ((kept, *shape), kind):
            raise ValueError(f"{name} has the wrong shape or type")
    indices = [a for name, a in arrays.items() if a.dtype.kind == "i" and name != "resampled"]
    if not (
        np.isfinite(arrays["log_weights"].max(1)).all()
        and all(0 <= each.min() <= each.max() < count for each in indices)
    ):
        raise ValueError("its weights or ancestors are invalid")


def _from_archive(archive: Archive) -> Saved:
    """Raises KeyError, TypeError or ValueError unless all is in order.

    A function cannot be stored, so `additive` is a stand-in if the filter had one.
    """
    header, arrays = archive.header, dict(archive.arrays)
    labels, step = arrays.pop("labels", None), as_count("step", header["step"], 0, 2**53)
    total, compensation = map(float.fromhex, header["sums"])
    first, second = (as_count("key", int(word, 16), 0, 2**64 - 1) for word in header["key"])
    form, y, inputs = (_form_from_json(header[name]) for name in ("state", "y", "inputs"))
    given = dict(header["options"])
    given["additive"] = NotImplementedError if given.get("additive") else None
    clock, options = CLOCKS[header["clock"]], Options.check(**given)
    if arrays.pop("spans", None) is not None:  # Format 1
        arrays["acceptance"] = np.full(arrays["ess"].shape, np.nan)
    expected = ((step if options.history else 1) + 1,) if clock == CLOCKS["labels"] else None
    if form is None or (None if labels is None else labels.shape) != expected:
        raise ValueError("its header is incomplete")
    state = State(step, (total, compensation), clock, y, inputs, arrays if step else None)
    saved = Saved(options, (first, second), form, state, labels)
    if step:
        _check_arrays(saved, arrays)
    return saved


def write(path: PathLike, saved: Saved) -> None:
    _archive.write(path, KIND, VERSION, _to_archive(saved))


def read(path: PathLike, additive: Any) -> Saved:
    """A stored filter, with the `additive` function that no file can hold."""
    archive = _archive.read(path, KIND, VERSION)
    try:
        saved = _from_archive(archive)
    except (KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(path, KIND, error) from None
    if saved.options.additive is None and additive is not None:
        raise ValueError("the saved filter has no additive function")
    if saved.options.additive is not None and additive is None:
        raise ValueError("the saved filter has an additive function, so load needs it")
    return saved._replace(options=Options.check(*saved.options._replace(additive=additive)))
