"""PPML, its correction and its variances on full arrays and dummies. It shares no code with the product."""

import itertools

import numpy as np
import statsmodels.api as sm
from scipy.optimize import linprog


def codes(*columns):
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def dummies(groups):
    return np.column_stack([np.eye(group.max() + 1)[group] for group in groups])


def basis(matrix):
    left, lengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, lengths > 1e-9 * lengths.max()]


def separated(y, design):
    """The zero cells that some direction lowers while it changes no positive cell, by a linear programme."""
    zero, n = y == 0, int((y == 0).sum())
    if not n:
        return zero
    found = linprog(
        np.append(np.zeros(design.shape[1]), -np.ones(n)),
        A_ub=np.column_stack([design[zero], np.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=np.column_stack([design[~zero], np.zeros((len(y) - n, n))]),
        b_eq=np.zeros(len(y) - n),
        bounds=[(None, None)] * design.shape[1] + [(0, 1)] * n,
    )
    zero[zero.copy()] = found.x[-n:] > 0.5
    return zero


def in_use(y, x, groups):
    """Not separated, and not alone in an effect."""
    kept = ~separated(y, np.column_stack([x, dummies(groups)]))
    while (alone := kept & np.any([np.bincount(g, kept)[g] == 1 for g in groups], axis=0)).any():
        kept &= ~alone
    return kept


def estimable(x, groups):
    """The terms that are no combination of the other terms and the effects."""
    effects = dummies(groups)
    full = np.linalg.matrix_rank(np.column_stack([x, effects]))
    others = (np.column_stack([np.delete(x, k, axis=1), effects]) for k in range(x.shape[1]))
    return [np.linalg.matrix_rank(matrix) < full for matrix in others]


def without_negative_part(covariance, yardstick):
    """With the negative eigenvalues set to 0, in the units in which the yardstick is the identity."""
    root = np.linalg.cholesky(yardstick)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    return root @ (vectors * np.maximum(values, 0)) @ vectors.T @ root.T


class Poisson:
    """A fit by statsmodels on dummies. `groups` has the codes of each effect, or is the matrix of dummies."""

    def __init__(self, y, x, groups, offset=None):
        self.y, self.k = y, x.shape[1]
        self.effects = basis(groups if isinstance(groups, np.ndarray) else dummies(groups))
        self.design = np.column_stack([x, self.effects])
        self._model = sm.GLM(y, self.design, family=sm.families.Poisson(), offset=offset)
        fit = self._model.fit(tol=1e-12)
        self._all, self.beta, self.mean = fit.params, fit.params[: self.k], fit.mu
        self.score = y - self.mean
        root = np.sqrt(self.mean)[:, None]
        self.net = x - self.effects @ np.linalg.lstsq(root * self.effects, root * x, rcond=None)[0]
        self.bread = np.linalg.inv(self.net.T * self.mean @ self.net)

    def robust(self, ways):
        """From statsmodels' own scores and Hessian."""
        influence = (self._model.score_obs(self._all) @ np.linalg.inv(self._model.hessian(self._all)))[:, : self.k]
        total = 0
        for number in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, number):
                sums = dummies([codes(*some)]).T @ influence
                total = total - (-1) ** number * sums.T @ sums
        fewest = min(len(np.unique(way)) for way in ways)
        return total * fewest / (fewest - 1)

    def with_leverage(self, clusters, undo=None):
        """The adjusted and the jackknife variance. `undo` replaces the exact inv(I - L) of a cluster."""
        hat = self.mean[:, None] * self.design @ np.linalg.inv(self.design.T * self.mean @ self.design) @ self.design.T
        plain, undone = [], []
        for cluster in np.unique(clusters):
            own = np.flatnonzero(clusters == cluster)
            root = np.sqrt(self.mean[own])
            values, vectors = np.linalg.eigh(np.eye(len(own)) - hat[np.ix_(own, own)] / root[:, None] * root)
            exact = root[:, None] * (vectors / np.where(values > 1e-7, values, np.inf)) @ vectors.T / root
            plain.append(self.net[own].T @ self.score[own])
            undone.append(self.net[own].T @ (undo(own) if undo else exact) @ self.score[own])
        plain, undone = np.array(plain) @ self.bread, np.array(undone) @ self.bread
        small = len(plain) / (len(plain) - 1)
        return {"adjusted": small * (plain.T @ undone + undone.T @ plain) / 2, "jackknife": undone.T @ undone}


class ThreeWay(Poisson):
    """The same fit, laid out by i, j and t."""

    def __init__(self, i, j, t, y, x, offset=None):
        self.i, self.j, self.t = codes(i), codes(j), codes(t)
        super().__init__(y, x, [codes(i, j), codes(i, t), codes(j, t)], offset)
        mean, self.S, self.X = (self._laid_out(values) for values in (self.mean, self.score, self.net))
        self.p = mean / np.maximum(mean.sum(axis=2, keepdims=True), 1e-300)
        self.H = mean[..., None] * (np.eye(mean.shape[2]) - self.p[:, :, None, :])
        self.W = [np.linalg.pinv(self.H.sum(axis=other), rcond=1e-10, hermitian=True) for other in (1, 0)]

    def _laid_out(self, values):
        full = np.zeros((self.i.max() + 1, self.j.max() + 1, self.t.max() + 1, *values.shape[1:]))
        full[self.i, self.j, self.t] = values
        return full

    def debiased(self):
        pull = np.zeros(self.k)
        for side, k in itertools.product(range(2), range(self.k)):
            for node, inverse in enumerate(self.W[side]):
                score, p, hessian, x = (a.take(node, axis=side) for a in (self.S, self.p, self.H, self.X[..., k]))
                h = np.einsum("ntu,nu->nt", hessian, x)
                third = np.diag(h.sum(axis=0)) - h.T @ p - p.T @ h
                pull[k] -= np.trace(inverse @ h.T @ score) + np.trace(third @ inverse @ score.T @ score @ inverse) / 2
        nodes = min(self.H.shape[:2])
        return self.beta - self.bread @ pull * nodes / (nodes - 1)

    def by_node(self, own):
        """The approximate inv(I - L) of the pair that has these cells."""
        i, j = self.i[own[0]], self.j[own[0]]
        blocks = (self.W[0][i], self.W[1][j], self.X[i, j] @ self.bread @ self.X[i, j].T)
        a, b, terms = (np.linalg.inv(np.eye(len(block)) - self.H[i, j] @ block) for block in blocks)
        return ((a @ b + b @ a) / 2 @ terms)[np.ix_(self.t[own], self.t[own])]
