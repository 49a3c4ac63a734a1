"""Effects in a two-level design with no runs to spare, judged by the method of Lenth (1989)."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from assayline.chemometrics.arrays import Matrix, Vector
from assayline.chemometrics.studies.taguchi import Design, Term, alias_sets, levels

_SIMULATED_DESIGNS = 40_000


def pseudo_standard_error(effects: Matrix) -> Vector:
    """For each row: 1.5 times the median size of the effects that are not clearly active."""
    sizes = np.sort(np.abs(effects), axis=1)
    count = np.maximum((sizes < 2.5 * 1.5 * np.median(sizes, axis=1, keepdims=True)).sum(axis=1), 1)
    rows = np.arange(len(sizes))
    return np.asarray(1.5 * (sizes[rows, (count - 1) // 2] + sizes[rows, count // 2]) / 2)


@cache
def _under_chance(count: int) -> Vector:
    """Lenth's own t distribution calls too few effects significant, so this is simulated (Ye and Hamada 2000)."""
    effects = np.random.default_rng(0).standard_normal((_SIMULATED_DESIGNS, count))
    return np.sort((np.abs(effects) / pseudo_standard_error(effects)[:, None]).ravel())


def lenth_p_values(effects: Vector) -> Vector:
    """Each holds for one effect alone. A response without noise makes every effect significant that is not 0."""
    error = max(float(pseudo_standard_error(effects[None, :])[0]), 1e-9 * float(np.abs(effects).max()), 1e-300)
    chance = _under_chance(len(effects))
    return (len(chance) - np.searchsorted(chance, np.abs(effects) / error) + 1) / (len(chance) + 1)


@dataclass(frozen=True)
class Effect:
    """The mean at the high level less that at the low one. The design cannot tell it from its `aliases`."""

    name: str
    aliases: list[str]
    effect: float
    p_value: float
    significant: bool


@dataclass(frozen=True)
class PrunedModel:
    """The significant effects, and the factors of each significant interaction. Factors are coded from −1 to 1."""

    intercept: float
    coefficients: dict[str, float]
    r2: float


@dataclass(frozen=True, eq=False)
class Fit:
    effects: list[Effect]
    model: PrunedModel
    terms: dict[Term, float]

    def predict(self, coded: Matrix) -> Vector:
        start = np.full(len(coded), self.model.intercept)
        return np.asarray(
            sum((weight * coded[:, list(term)].prod(axis=1) for term, weight in self.terms.items()), start)
        )


def fit_effects(design: Design, response: Vector, alpha: float) -> Fit:
    """`response` has a value for each inner run. Columns that no term has take part in the error alone."""
    coded, sets = 2.0 * np.array(design.inner_array) - 3, alias_sets(len(response), len(design.factors))
    spare = 2.0 * levels(len(response), list(sets)) - 3
    contrasts = [
        coded[:, list(terms[0])].prod(axis=1) if terms else spare[:, i] for i, terms in enumerate(sets.values())
    ]
    sizes = np.array(contrasts) @ (response - response.mean()) * 2 / len(response)
    sizes[np.abs(sizes) <= 1e-12 * np.abs(response).max()] = 0
    found = {
        terms[0]: Effect(design.name(terms[0]), list(map(design.name, terms[1:])), size, p_value, p_value < alpha)
        for terms, size, p_value in zip(sets.values(), sizes.tolist(), lenth_p_values(sizes).tolist(), strict=True)
        if terms
    }
    active = [term for term, effect in found.items() if effect.significant]
    kept = sorted({*active, *((index,) for term in active for index in term)}, key=lambda term: (len(term), term))
    terms, total = {term: found[term].effect / 2 for term in kept}, float(response.var())
    explained = min(1.0, sum(weight**2 for weight in terms.values()) / total) if total else 0.0
    model = PrunedModel(
        float(response.mean()), {design.name(term): weight for term, weight in terms.items()}, explained
    )
    return Fit(sorted(found.values(), key=lambda effect: -abs(effect.effect)), model, terms)
