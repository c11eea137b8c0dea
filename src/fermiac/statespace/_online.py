"""The particle filter for streams."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fermiac._archive import PathLike
from fermiac._arguments import Floats, Seed, as_count, as_key
from fermiac._core.online_filter import CLOCKS
from fermiac._runtime import most_workers
from fermiac._trace.blame import SlowPathReporter
from fermiac._trace.layout import Layout, Widened
from fermiac.sampling._weighted import WeightedSample
from fermiac.statespace import _saved_filter
from fermiac.statespace._filter import (
    LARGEST_INCREMENT,
    FilterResult,
    warn_of_collapse,
    warn_of_degeneracy,
    warn_of_rounding,
)
from fermiac.statespace._forecast import Forecast, forecast
from fermiac.statespace._history import snapshot
from fermiac.statespace._model import StateSpaceModel
from fermiac.statespace._options import Options
from fermiac.statespace._rao_blackwell import program_for
from fermiac.statespace._rig import Lagged, StdErrors
from fermiac.statespace._rows import Form, read_observation, read_row
from fermiac.statespace._saved_filter import Saved, widen
from fermiac.statespace._series import Series
from fermiac.statespace._session import Session, Setting, State
from fermiac.statespace._timeline import Labels, Past
from fermiac.statespace._view import View

_FIRST_CAPACITY = 8


class ParticleFilter:
    """A particle filter that takes one observation at a time, in constant memory.

    With the same seed and options it gives the same bits as `particle_filter`. It can be pickled
    with its model, or saved to a file without it. An update that raises leaves it as it was.

    Parameters
    ----------
    model : StateSpaceModel
        It is copied. To change a parameter midway, assign a new one to `model`.
    n_particles, method, resampling, ess_threshold, workers, rng
        As for `particle_filter`.
    n_moves, std_errors, lag, additive, additive_moves
        Likewise. The attributes of those names then follow the latest update.
    history : bool
        Keep every step's particles, for `result`. Memory then grows with each update.

    Examples
    --------
    >>> import fermiac as fm
    >>> walk = fm.LinearGaussian(1.0, 1.0, 1.0, 1.0, initial_mean=0.0, initial_cov=1.0)
    >>> tracker = fm.ParticleFilter(walk, 100_000, rng=0)
    >>> for y in [1.0, None, 2.0]:
    ...     increment = tracker.update(y)
    >>> round(tracker.log_likelihood, 1), tracker.mean.round(1)
    (-3.4, np.float64(1.6))
    >>> tracker.forecast(5, n_paths=200, rng=1).observations.shape
    (200, 5)
    """

    _model: Any
    _layout: Layout

    def __init__(
        self,
        model: StateSpaceModel,
        n_particles: int = 1000,
        *,
        method: str = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        history: bool = False,
        n_moves: int = 0,
        std_errors: bool = False,
        lag: int | None = None,
        additive: Callable[[Any, Any, Any, Any], Any] | None = None,
        additive_moves: int | None = None,
        workers: int | None = None,
        rng: Seed = None,
    ):
        options = Options.check(
            n_particles, method, resampling, ess_threshold, history, n_moves, std_errors, lag,
            additive, additive_moves,
        )  # fmt: skip
        self._start(model, workers, options, as_key(rng), None, State(), None)

    def _start(
        self, model: Any, workers: int | None, options: Options, key: Any, form: Form | None,
        state: State, labels: NDArray[Any] | None,
    ) -> None:  # fmt: skip
        most_workers(workers)
        self._setting = Setting(options, key, workers, SlowPathReporter())
        self._labels = Labels(labels, options.history)
        self._warned = self._warned_of_errors = False
        self._install(model, form, state)

    def _install(self, model: Any, form: Form | None, state: State) -> None:
        model = model if isinstance(model, type) else snapshot(model)
        layout = program_for(model, Series(None, None, None, 1)).layout
        self._rebuild(state, model=model, layout=layout if form is None else widen(layout, form))

    def _rebuild(self, state: State, room: int = 0, model: Any = None, layout: Any = None) -> None:
        """Move to a new core, which with history has room for at least so many steps."""
        old: Session | None = getattr(self, "_session", None)
        capacity = 2
        if self._setting.options.history:
            capacity = max(room, old.series.n_steps if old else _FIRST_CAPACITY, state.step)
        model, layout = (model, layout) if layout else (self._model, self._layout)
        session = Session(model, layout, self._setting, state, capacity)
        if old is not None:
            old.core.stale = True
        self._model, self._layout, self._session, self._core = model, layout, session, session.core

    def update(self, y: Any, *, time: Any = None, input: Any = None) -> float:
        """Take in the next observation, and return its part of the log-likelihood.

        Parameters
        ----------
        y : number, array_like, dict or row of a data frame
            The first observes the initial state. None is a missing row, and NaN a missing entry.
        time : number, date or duration, optional
            Give it at every update or at none.
        input : number, array_like, dict or row of a data frame, optional
            The value of ``step.input``. Give it at every update or at none.

        Raises
        ------
        ModelError, ZeroLikelihoodError
            As for `particle_filter`. To skip the observation, update with None and the same
            `time` and `input`.
        """
        while True:
            try:
                increment = self._core.update_quickly(y, time, input)
                if increment is None:
                    increment = self._update_slowly(y, time, input)
                break
            except Widened:
                self._rebuild(self._session.state())
        if self._core.collapses and not self._warned:
            self._warned = True
            if abs(increment) > LARGEST_INCREMENT:
                warn_of_rounding(self.n_steps - 1, increment)
            else:
                warn_of_collapse("at", self.n_steps - 1, self.ess, self.n_particles)
        return increment

    def _past(self) -> Past:
        step, ends = self.n_steps, None
        if self._labels:
            ends = self._labels.ends()
        elif step and self._core.clock != CLOCKS["indices"]:
            ends = np.full(2, self._session.series.row(step - 1)[1])
        return Past(step, ends, self._session.inputs)

    def _update_slowly(self, y: Any, time: Any, given: Any) -> float:
        session, step, past = self._session, self.n_steps, self._past()
        past.check_input("input", given)
        (label,), (moment,), (gap,) = past.next_times("time", None if time is None else [time], 1)
        y_form, entries = read_observation(y, session.y)
        input_form, inputs = None, np.empty(0)
        if given is not None:
            input_form, inputs = read_row("input", given, session.inputs if step else None)
        full = session.options.history and step == session.series.n_steps
        if full or (y_form, input_form) != (session.y, session.inputs):
            self._rebuild(session.state()._replace(y=y_form, inputs=input_form), 2 * step * full)
        if entries is None:
            entries = np.full(self._session.series.n_entries, np.nan)
        try:
            return self._core.update(np.concatenate([[step, moment, gap], inputs, entries]))
        except BaseException:
            if self.n_steps == step and y_form != session.y:
                # A row that was refused must not decide the form of later ones.
                self._session, self._core, session.core.stale = session, session.core, False
            raise
        finally:
            if self.n_steps > step:
                self._labels.note(label, moment, not step)
                clock = "indices" if time is None else "labels" if self._labels else "numbers"
                self._core.clock = CLOCKS[clock]

    @property
    def model(self) -> Any:
        """A copy of the model in use. Without history, assign another with a like state."""
        return snapshot(self._model)

    @model.setter
    def model(self, model: Any) -> None:
        if self._setting.options.history and self.n_steps:
            raise ValueError("a filter with history cannot change its model, which smoothing needs")
        form = Form.of_layout(self._layout) if self.n_steps else None
        self._install(model, form, self._session.state())

    @property
    def n_particles(self) -> int:
        """The number of particles."""
        return self._setting.options.n_particles

    @property
    def n_steps(self) -> int:
        """The number of updates so far."""
        return self._core.step

    @property
    def log_likelihood(self) -> float:
        """The logarithm of an unbiased estimate of the likelihood of the updates so far."""
        return self._core.log_likelihood

    def _latest(self, array: NDArray[Any]) -> Any:
        return array[self._session.slot()]

    @property
    def _view(self) -> View:
        return self._session.rig.view

    @property
    def mean(self) -> Any:
        """The weighted mean of each entry of the state."""
        return self._view.summary(self._latest(self._core.mean))

    @property
    def var(self) -> Any:
        """The weighted variance of each entry of the state."""
        return self._view.variances(self._latest(self._core.mean), self._latest(self._core.var))

    @property
    def probabilities(self) -> Floats | None:
        """The probabilities of the regimes, for a `SwitchingLinear`."""
        return self._view.probabilities(self._latest(self._core.mean))

    @property
    def acceptance_rate(self) -> float | None:
        """With `n_moves`, the share of the latest update's moves that were accepted."""
        return float(self._latest(self._core.acceptance)) if self._setting.options.n_moves else None

    @property
    def std_errors(self) -> StdErrors | None:
        """The Monte Carlo errors of `log_likelihood` and `mean`, if they were asked for."""
        errors = self._session.rig.std_errors(self._session.slot())
        if errors is not None and errors.degenerate and not self._warned_of_errors:
            self._warned_of_errors = True
            warn_of_degeneracy(f"by time index {self.n_steps - 1}")
        return errors

    @property
    def lagged(self) -> Lagged | None:
        """With `lag`, the moments of the state so many updates ago, or else of the first."""
        return self._session.rig.latest_lagged(self._session.slot())

    def lagged_sample(self, lag: int | None = None) -> WeightedSample:
        """The same as a weighted sample, for any `lag` up to the filter's own."""
        most, weights = self._setting.options.lag, self.weights
        if most is None:
            raise ValueError("lagged_sample needs a filter that was given lag")
        lag = most if lag is None else as_count("lag", lag, 0, most)
        window = self._session.rig.lags.window(self.n_steps - 1)
        states = self._view.sampled(window[max(0, len(window) - 1 - lag)].T)
        return WeightedSample._of_particles(states, weights, self.log_likelihood)

    @property
    def additive(self) -> Any:
        """With `additive`, the expected sum of its terms so far, given the data so far."""
        return self._session.rig.additive(self._session.slot())

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(self._latest(self._core.ess))

    @property
    def particles(self) -> Any:
        """A copy of the particles, on the first axis."""
        return self._view.particles(self._session.points())

    @property
    def weights(self) -> Floats:
        """The particles' normalised weights."""
        return self._session.weights()

    def weighted_sample(self) -> WeightedSample:
        """The particles and their weights, for quantiles and expectations."""
        states = self._view.states_of(self.particles, self._setting.key)
        return WeightedSample._of_particles(states, self.weights, self.log_likelihood)

    def result(self) -> FilterResult:
        """What `particle_filter` would give for the updates so far. Needs ``history=True``."""
        if not self._setting.options.history:
            raise ValueError("result needs every time's particles: filter with history=True")
        labels = self._labels.array()
        return self._session.result(None if labels is None else labels[1:])

    def forecast(
        self,
        n_steps: int | None = None,
        n_paths: int = 1000,
        *,
        times: Any = None,
        inputs: Any = None,
        rng: Seed = None,
    ) -> Forecast:
        """Draw the next states and observations, given the data so far. The filter is unchanged.

        Parameters
        ----------
        n_steps : int, optional
            How many steps ahead; by default one, or one for each row of `inputs` or `times`.
        n_paths : int
            The number of paths, each from a particle drawn by its weight.
        times, inputs : optional
            A row for each step ahead, if the updates have them.
        rng : optional
            Anything that ``numpy.random.default_rng`` accepts.
        """
        session, future = self._session, self._past().future(n_steps, times, inputs)
        cloud = (session.points(), self.weights) if self.n_steps else (np.empty(0), np.empty(0))
        model, reporter = session.program.model, session.program.shared.reporter
        return forecast(model, session.rig.view, *cloud, future, n_paths, rng, reporter)

    def _saved(self) -> Saved:
        (options, key, *_), form = self._setting, Form.of_layout(self._layout)
        return Saved(options, key, form, self._session.state(), self._labels.array())

    def save(self, path: PathLike) -> None:
        """Write the filter, without its model, to a file that holds no pickle.

        The file is replaced all at once, so a crash leaves the previous one whole.
        """
        _saved_filter.write(path, self._saved())

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: StateSpaceModel,
        *,
        additive: Callable[[Any, Any, Any, Any], Any] | None = None,
        workers: int | None = None,
    ) -> Self:
        """Resume a saved filter. With the same model it goes on to the same bits.

        One that had an `additive` function must be given it again.

        Raises
        ------
        ValueError
            If the file is damaged or of a newer format, or the model's state has another form.
        """
        loaded = cls.__new__(cls)
        loaded._start(model, workers, *_saved_filter.read(path, additive))
        return loaded

    def __getstate__(self) -> Any:
        return self._model, self._setting.workers, *self._saved()

    def __setstate__(self, state: Any) -> None:
        self._start(*state)

    def __repr__(self) -> str:
        return (
            f"ParticleFilter(n_particles={self.n_particles}, n_steps={self.n_steps}, "
            f"log_likelihood={self.log_likelihood:.4f})"
        )
