"""Hypotheses, and the linear operators they become on a design.

A name, a term or a `Hypothesis` goes through `resolve.resolve`. That chooses a `Part` for each
factor, and multiplies their `Operator`s into a `Resolved`, which is all that the floors above see
of one test. `families` does the same for the many rows of a follow-up table, and `located` for the
locations of `locate`.

*whole* is the side between subjects, T_W in the methods page, and *sub* the side within them, T_S.
`words` is always a phrase for the summary.
"""
