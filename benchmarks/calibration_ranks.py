"""Ranks of truths among posterior draws: the test of their uniformity, and their plot."""

from functools import cache

import numpy as np
from matplotlib.figure import Figure

# The chance that a calibrated case fails, over all its quantities.
LEVEL = 0.01
# The verdict asks for 400 effective draws, so this many, evenly spaced, are about independent.
_DRAWS = 199


def rank(truth, draws, rng):
    """Between 0 and 1, and exactly uniform if the truth is one more independent draw."""
    kept = draws[np.linspace(0, len(draws) - 1, _DRAWS).astype(int)]
    return ((kept < truth).sum() + rng.random() * ((kept == truth).sum() + 1)) / (_DRAWS + 1)


def _anderson_darling(ranks):
    u, n = np.sort(ranks), np.shape(ranks)[-1]
    return -n - np.mean((2 * np.arange(n) + 1) * np.log(u * (1 - u[..., ::-1])), axis=-1)


@cache
def _null(count):
    return _anderson_darling(np.random.default_rng(0).random((200_000, count)))


def p_value(ranks):
    """Anderson and Darling's test, which weighs the tails, where intervals end."""
    null = _null(len(ranks))
    return (1 + (null >= _anderson_darling(np.asarray(ranks))).sum()) / (1 + len(null))


def verdicts(table):
    """For each quantity: its p, that times their number (Bonferroni), and coverage."""
    found = table.groupby(["kind", "quantity"])["rank"].agg(
        p=p_value,
        in_95=lambda u: (abs(u - 0.5) < 0.475).mean(),
        in_50=lambda u: (abs(u - 0.5) < 0.25).mean(),
    )
    return found.assign(adjusted=(found["p"] * len(found)).clip(upper=1))


def figure(tables, path):
    """For each case and quantity, the ranks' empirical distribution less the uniform."""
    rows = -(-len(tables) // 3)
    fig = Figure(figsize=(9, 2.1 * rows + 0.8), layout="constrained")
    axes, grid = fig.subplots(rows, 3, sharex=True, squeeze=False).ravel(), np.linspace(0, 1, 101)
    for ax, (name, table) in zip(axes, tables.items(), strict=False):
        count = table["replicate"].nunique()
        band = 2.576 * np.sqrt(grid * (1 - grid) / count)
        ax.fill_between(grid, -band, band, color="0.92", label="99% pointwise band")
        for kind, colour in (("parameter", "0.6"), ("effect", "#0072b2")):
            for _, own in table[table["kind"] == kind].groupby("quantity")["rank"]:
                gap = (own.to_numpy() <= grid[:, None]).mean(axis=1) - grid
                ax.plot(grid, gap, color=colour, linewidth=0.7, label=kind.capitalize())
        limit = max(0.2, *np.abs(ax.get_ylim()))
        ax.set(ylim=(-limit, limit), xlim=(0, 1))
        ax.set_title(name, fontsize=10)
    for ax in axes[len(tables) :]:
        ax.set_visible(False)
    handles, labels = axes[0].get_legend_handles_labels()
    shown = dict(zip(labels, handles, strict=True))
    fig.legend(shown.values(), shown, loc="outside upper center", ncols=3, frameon=False)
    fig.supxlabel("Rank of the truth among the draws")
    fig.supylabel("Empirical distribution less the uniform")
    fig.savefig(path, dpi=90)
