"""Discrete graphical models.

``forward`` is the forward pass of a hidden Markov model, from which ``backward`` smooths and draws
paths; ``viterbi`` finds the best one. ``dag`` orders a graph and draws its paths.

A network is a set of ``factors``, and an *assignment* gives each variable the index of a state.
``ancestral`` draws from factors that are conditional tables. A ``junction_tree`` turns any factors
into such tables, so exact posterior draws are ancestral draws. A tree covers only some variables
and reads the others from an assignment, so one tree serves for evidence, for the sampled variables
of ``conditioning`` and for a block of ``gibbs``. ``tally`` counts the states of draws.
"""
