"""What Bayesian and Markov networks have in common: the questions that they answer."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from fermiac._arguments import Seed
from fermiac.graphical._draws import Draws
from fermiac.graphical._exact import log_total, plan_for, require_affordable
from fermiac.graphical._labels import Labelled
from fermiac.graphical._marginals import Marginals
from fermiac.graphical._methods import answer, default_size, draw, read_request
from fermiac.graphical._model import Model
from fermiac.graphical._problem import Problem

Evidence = Mapping[Any, Any] | None


class Network:
    """A network never changes once it is built."""

    _model: Model
    _name: str

    @property
    def name(self) -> str:
        """The name that it was given or that its file had, which may be empty."""
        return self._name

    @property
    def variables(self) -> tuple[Any, ...]:
        """The names, in the order in which they were declared."""
        return self._model.names.values

    @cached_property
    def states(self) -> Mapping[Any, tuple[Any, ...]]:
        """The labels of each variable's states."""
        return Labelled(self._model.names, [states.values for states in self._model.states])

    def query(
        self,
        variables: Any = None,
        evidence: Evidence = None,
        *,
        method: str = "auto",
        size: int | None = None,
        max_entries: int | None = None,
        max_proposals: int | None = None,
        sampled: Any = None,
        n_chains: int | None = None,
        burn_in: int | None = None,
        thin: int | None = None,
        workers: int | None = None,
        rng: Seed = None,
    ) -> Marginals:
        """The posterior probabilities of some variables' states, each variable by itself.

        Parameters
        ----------
        variables : name or list of names, optional
            By default, all. In a Bayesian network, asking for fewer can be much cheaper.
        evidence : dict, optional
            The label, never the position, of each observed variable's state.
        method : str
            ``"exact"`` uses a junction tree. ``"gibbs"`` and ``"rao_blackwell"`` sample any
            network; ``"likelihood_weighting"``, ``"rejection"`` and, with no evidence,
            ``"ancestral"`` sample a Bayesian one. ``"auto"`` is exact within `max_entries`, and
            otherwise likelihood weighting, or Gibbs for a Markov network.
        size : int, optional
            The number of draws, if any are made: 100,000, or 10,000 for ``"rao_blackwell"``.
            Rejection counts those accepted, and Gibbs those of all chains together.
        max_entries : int, optional
            The largest junction tree to build; by default 10**8 entries, about 1.2 GB.
        max_proposals : int, optional
            The budget of rejection; by default, enough for a few seconds, or 100 for each draw.
        sampled : list of names, optional
            The variables that ``"rao_blackwell"`` samples. By default they are as many as leave
            the others cheap to sum out, which for a small network is none.
        n_chains, burn_in, thin : int, optional
            For Gibbs, and ``"rao_blackwell"`` on a Markov network: 8 chains, each of which drops
            a tenth as many sweeps as it keeps (at least 100), and then keeps every one.
        workers : int, optional
            The number of threads for sampling, which never changes a result.
        rng : seed or Generator, optional
            Anything that ``numpy.random.default_rng`` accepts.

        Returns
        -------
        Marginals

        Raises
        ------
        ImpossibleEvidenceError
            If the evidence has probability zero.
        BudgetError
            If no draw matched the evidence, or rejection cannot make `size` draws.
        """
        problem = Problem.of(self._model, variables, evidence)
        size = default_size(method) if size is None else size
        request = read_request(
            problem, method, size, workers, rng, max_entries=max_entries, sampled=sampled,
            max_proposals=max_proposals, n_chains=n_chains, burn_in=burn_in, thin=thin,
        )  # fmt: skip
        return answer(problem, *request)

    def sample(
        self,
        size: int,
        evidence: Evidence = None,
        *,
        method: str = "auto",
        max_entries: int | None = None,
        max_proposals: int | None = None,
        sampled: Any = None,
        n_chains: int | None = None,
        burn_in: int | None = None,
        thin: int | None = None,
        workers: int | None = None,
        rng: Seed = None,
    ) -> Draws:
        """Draw all the variables together, given any evidence.

        The parameters are those of `query`, but `size` has no default, and ``"auto"`` never gives
        weighted draws. It is ancestral where that will do, then exact, then rejection or, for a
        Markov network, Gibbs.
        """
        problem = Problem.of(self._model, None, evidence)
        request = read_request(
            problem, method, size, workers, rng, max_entries=max_entries, sampled=sampled,
            max_proposals=max_proposals, n_chains=n_chains, burn_in=burn_in, thin=thin,
        )  # fmt: skip
        return draw(problem, *request)

    def log_probability(self, evidence: Evidence, *, max_entries: int | None = None) -> float:
        """The exact log-probability of the evidence, which is -inf if that is impossible."""

        def log_sum(given: Evidence) -> float:
            problem = Problem.of(self._model, [], given)
            _, options = read_request(problem, "exact", 1, 1, 0, max_entries=max_entries)
            plan, advice = plan_for(problem), "estimate it by the log_normalizer of a query"
            require_affordable(problem, plan, options.max_entries, advice)
            if (total := log_total(problem, plan)) == -math.inf and not problem.observed:
                raise problem.impossible()
            return total

        return log_sum(evidence) - log_sum(None)

    def junction_tree_size(self, variables: Any = None, evidence: Evidence = None) -> float:
        """The entries of the tree that an exact query would build; inf if far beyond reach."""
        return plan_for(Problem.of(self._model, variables, evidence)).n_entries

    def __repr__(self) -> str:
        name = f"name={self.name!r}, " if self.name else ""
        return (
            f"{type(self).__name__}({name}n_variables={len(self.variables)}, "
            f"n_entries={len(self._model.values)})"
        )
