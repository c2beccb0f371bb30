"""Literal transcriptions of the definitions, with N x N matrices. They read public attributes."""

import numpy as np
import pandas as pd
from numpy.linalg import inv, pinv
from scipy.linalg import block_diag


def columns(X, names):
    return X.assign(intercept=1.0)[list(names)].to_numpy(dtype=float)


def deviance(residual, Z, labels, cov, sigma2):
    omega = sigma2 * np.eye(len(Z)) + (labels[:, None] == labels) * (Z @ cov @ Z.T)
    return np.linalg.slogdet(2 * np.pi * omega)[1] + residual @ np.linalg.solve(omega, residual)


def random_covs(model):
    covs = model.random_cov_
    return covs if isinstance(covs, dict) else {model.group: covs}


def innermost(model, X):
    return max(random_covs(model), key=lambda name: X[name].nunique())


def random_design(X, covs):
    """Z, and the covariance of all the random effects, for covariances by group column."""
    parts = [
        (columns(X, cov.index) * (X[name].to_numpy() == label)[:, None], cov.to_numpy())
        for name, cov in covs.items()
        for label in np.unique(X[name])
    ]
    Z = np.hstack([z for z, _ in parts])
    return Z, block_diag(*(cov for _, cov in parts)) if Z.size else np.zeros((0, 0))


def marginal_cov(model, X, precision=1.0):
    Z, D = random_design(X, random_covs(model))
    return Z @ D @ Z.T + model.sigma2_ * error_cov(model, X, precision=precision)


def error_correlation(labels, times, rho, noise_share):
    gaps = np.abs(times[:, None] - times)
    serial = np.abs(rho) ** gaps * (np.cos(np.pi * gaps) if rho < 0 else 1)
    return (1 - noise_share) * serial * (labels[:, None] == labels) + noise_share * np.eye(
        len(gaps)
    )


def error_cov(model, X, working_weight=1.0, precision=1.0):
    """Over sigma^2. A working weight below 1 adds independent noise."""
    cov, size = np.eye(len(X)), np.ones(len(X)) / np.sqrt(precision)
    if model.correlation_ in ("compound", "toeplitz", "unstructured"):
        labels, times = X[innermost(model, X)].to_numpy(), X[model.time]
        sds = np.sqrt(np.diag(model.error_cov_))
        correlation = model.error_cov_ / np.outer(sds, sds)
        cov = correlation.loc[times, times].to_numpy() * (labels[:, None] == labels)
    elif model.correlation_:
        steps = X[model.time].to_numpy() / model.time_step_
        cov = error_correlation(
            X[innermost(model, X)].to_numpy(), steps, model.rho_, model.noise_share_
        )
    if model.sd_ratios_ is not None:
        size = size * model.sd_ratios_.reindex(X[model.variance_by or model.time]).to_numpy()
    if model.variance_power:
        size = size * np.abs(X[model.variance_power].to_numpy()) ** model.power_
    return (cov + np.eye(len(X)) * (1 / working_weight - 1)) * size * size[:, None]


class Dense:
    """A fitted model as matrices. ``phi`` gives the ridge approximation."""

    def __init__(self, model, X, y, phi=None, weight=1.0, by=None):
        self.model, self.sigma2 = model, model.sigma2_
        self.names = ["intercept", *model.selected_fixed_]
        by = by or model.group
        self.labels = X[by].to_numpy()
        self.groups = [np.flatnonzero(self.labels == label) for label in np.unique(self.labels)]
        if model.time:
            order = np.lexsort((X[model.time], X[innermost(model, X)])).argsort()
            self.groups = [rows[order[rows].argsort()] for rows in self.groups]
        self.y = y.to_numpy()
        self.y_star = getattr(model, "y_corrected_", self.y)
        self.w = getattr(model, "weights_", np.ones(len(y))) * weight
        self.X = columns(X, self.names)
        covs = random_covs(model)
        covs = {by: covs[by]} | covs  # its effects come first
        self.Z, self.D = random_design(X, covs)
        self.G, self.D = covs[by].to_numpy() / self.sigma2, self.D / self.sigma2
        self.q = len(self.G)
        self.R = error_cov(model, X, self.w / weight, weight)
        self.Ri = inv(self.R)
        self.V = self.R + self.Z @ self.D @ self.Z.T
        self.Vi = inv(self.V)
        self.H = self.X.T @ self.Vi @ self.X
        coef = pd.Series(model.coef_, X.columns)[model.selected_fixed_]
        self.beta = np.append(model.intercept_, coef)
        # K holds the coefficients of the standardized columns.
        sd = np.sqrt(np.diag(np.atleast_2d(np.cov(self.X.T, aweights=self.w, bias=True))))
        self.K_inverse = np.diag(np.append(0.0, sd[1:] / np.abs(self.beta[1:])))
        self.ridge = (phi or 0.0) * self.K_inverse
        self.pull = self.X.T @ self.Vi @ (self.y_star - self.X @ self.beta) * (phi is None)
        self.beta, self.cov, self.b = self.solve(np.arange(len(y)))
        self.hat = self.X @ inv(self.H + self.ridge) @ self.X.T @ self.Vi
        self.Q = self.Vi @ (np.eye(len(y)) - self.hat)

    def solve(self, rows):
        """Beta, its variance and b from these rows, with the penalty and the variances held."""
        X, Vi = self.X[rows], inv(self.V[np.ix_(rows, rows)])
        A = inv(X.T @ Vi @ X + self.ridge)
        beta = A @ (X.T @ Vi @ self.y_star[rows] - self.pull)
        b = self.D @ self.Z[rows].T @ Vi @ (self.y_star[rows] - X @ beta)
        return beta, self.sigma2 * A @ X.T @ Vi @ X @ A, b

    def gcv(self, phi):
        hat = self.X @ inv(self.H + phi * self.K_inverse) @ self.X.T @ self.Vi
        residual = self.y_star - hat @ self.y_star
        return residual @ self.Ri @ residual / (1 - np.trace(hat) / len(hat)) ** 2

    @property
    def marginal_cov(self):
        rest = np.eye(len(self.y)) - self.hat
        return self.sigma2 * rest @ self.V @ rest.T

    def residual_rows(self):
        marginal = self.y - self.X @ self.beta
        conditional = marginal - self.Z @ self.b
        QVQ, RQ = np.diag(self.Q @ self.V @ self.Q.T), self.R @ self.Q
        variance = np.diag(RQ @ self.V @ RQ.T)
        own = self.Vi @ (self.y_star - self.X @ self.beta) + np.diag(self.Q) * (
            self.y - self.y_star
        )
        cholesky = np.empty(len(marginal))
        for rows in self.groups:
            root = np.linalg.cholesky(self.sigma2 * self.V[np.ix_(rows, rows)])
            cholesky[rows] = np.linalg.solve(root, marginal[rows])
        return pd.DataFrame(
            {
                "fitted_marginal": self.y - marginal,
                "fitted_conditional": self.y - conditional,
                "marginal": marginal,
                "conditional": conditional,
                "marginal_std": marginal / np.sqrt(np.diag(self.marginal_cov)),
                "conditional_std": conditional / np.sqrt(self.sigma2 * variance),
                "outlier_score": own / np.sqrt(self.sigma2 * QVQ),
                "cholesky": cholesky,
                "confounding": 1 - np.diag(RQ @ self.R @ RQ.T) / variance,
            }
        )

    def residual_groups(self):
        from scipy.stats import chi2

        table, found = self.residual_rows(), []
        predicted = self.sigma2 * self.D @ self.Z.T @ self.Q @ self.V @ self.Q.T @ self.Z @ self.D
        for i, rows in enumerate(self.groups):
            n, white = len(rows), table["cholesky"].to_numpy()[rows]
            sizes, vectors = np.linalg.eigh(self.marginal_cov[np.ix_(rows, rows)])
            r = vectors / np.sqrt(sizes) @ vectors.T @ table["marginal"].to_numpy()[rows]
            own = slice(i * self.q, (i + 1) * self.q)
            b, variance = self.b[own], predicted[own, own]
            rank = (
                np.linalg.matrix_rank(variance, 1e-9 * np.linalg.norm(variance, 2)) if self.q else 0
            )
            centred = white - white.mean()
            found.append(
                {
                    "n": n,
                    "mahalanobis": white @ white,
                    "mahalanobis_p": chi2.sf(white @ white, n),
                    "lesaffre_verbeke": np.linalg.norm(np.eye(n) - np.outer(r, r)) / n,
                    "blup_mahalanobis": b @ pinv(self.sigma2 * self.G - variance, 1e-9) @ b,
                    "blup_p": chi2.sf(b @ pinv(variance, 1e-9) @ b, rank) if rank else 1.0,
                    "box_pierce": n * (centred[1:] @ centred[:-1] / (centred @ centred)) ** 2
                    if n > 2
                    else np.nan,
                }
            )
        return pd.DataFrame(found)

    def leverage_rows(self):
        random = self.Z @ self.D @ self.Z.T @ self.Vi
        total = self.hat + random - random @ self.hat
        return pd.DataFrame(
            {
                "leverage": np.diag(total),
                "leverage_fixed": np.diag(self.hat),
                "leverage_random": np.diag(random),
                "leverage_random_confounded": np.diag(random - random @ self.hat),
                "leverage_random_unconfounded": np.diag(self.Z @ self.D @ self.Z.T)
                / np.diag(self.R),
            }
        )

    def delete(self, unit):
        """The measures, the coefficients and the dfbetas, by brute force."""
        rest = np.setdiff1d(np.arange(len(self.y)), unit)
        beta, cov, b = self.solve(rest)
        p, change, moved = len(beta), self.beta - beta, self.b - b
        residual = (self.y_star - self.X @ beta)[rest]
        s2 = residual @ inv(self.V[np.ix_(rest, rest)]) @ residual / (len(rest) - p)
        fixed, random = self.X @ change, self.Z @ moved
        count = np.count_nonzero(self.D.diagonal()) - np.count_nonzero(self.G.diagonal())
        if not isinstance(self.model.random_cov_, dict):
            count = (len(self.groups) - 1) * len(self.model.selected_random_)
        scale = self.sigma2 * (count + p)
        found = {
            "cooks_distance": change @ inv(self.cov) @ change / p,
            "mdffits": change @ inv(cov) @ change / p,
            "covtrace": abs(np.trace(inv(self.cov) @ cov) - p),
            "covratio": np.linalg.det(cov) / np.linalg.det(self.cov),
            "cooks_random": moved @ pinv(self.D, 1e-9) @ moved / self.sigma2,
            "cooks_conditional": (fixed + random) @ self.Ri @ (fixed + random) / scale,
            "cooks_conditional_fixed": fixed @ self.Ri @ fixed / scale,
            "cooks_conditional_random": random @ self.Ri @ random / scale,
            "cooks_conditional_cross": 2 * fixed @ self.Ri @ random / scale,
            "press": ((self.y - self.X @ beta)[unit] ** 2).sum(),
        }
        x = self.X[unit[0]]
        found["dffits"] = x @ change / np.sqrt(x @ self.cov @ x * s2 / self.sigma2)
        return found, beta, change / np.sqrt(np.diag(self.cov) * s2 / self.sigma2)

    def variance_information(self, rows, cov, sigma2):
        """The expected information for sigma^2 and the lower triangle of the covariance."""
        Z, count = self.Z[rows], len(self.groups)
        derivatives = [np.eye(len(rows))]
        for a, b in zip(*np.tril_indices(self.q), strict=True):
            unit = np.zeros((self.q, self.q))
            unit[a, b] = unit[b, a] = 1
            derivatives.append(Z @ np.kron(np.eye(count), unit) @ Z.T)
        precision = inv(sigma2 * np.eye(len(rows)) + Z @ np.kron(np.eye(count), cov) @ Z.T)
        parts = [precision @ each for each in derivatives]
        return np.array([[np.trace(a @ b) / 2 for a in parts] for b in parts])
