"""The oracle of any linear mixed model: given the scales, the effects are Gaussian and integrate in closed form."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse


@dataclass(frozen=True)
class _Factor:
    """The upper Cholesky factor R of the standardised effects' precision, with R^-T (precision mean) as a last column.

    `rows[i]` holds the row of each group's effect i, from its diagonal on: (n, r - i + b + 1, groups).
    """

    rows: list[np.ndarray]
    corner: np.ndarray
    """The rows of the common effects: (n, b, b + 1)."""
    log_det: np.ndarray
    log_likelihood: np.ndarray


@dataclass(frozen=True)
class LinearMixed:
    """y = sum_i covariates_i u_(i, group) + common v + noise, with independent normal u, v and noise of mean zero.

    Each group has r effects u. The b common effects v are the fixed ones, and those of any crossed factor. With
    W the whole design and S the effects' sds, the standardised effects have the precision A = I + S W'W S / noise^2,

        log p(y | h) = -N log noise - log det A / 2 - (y'y / noise^2 - c' A^-1 c) / 2,    c = S W'y / noise^2

    up to a constant (Bates et al. 2015, "Fitting linear mixed-effects models using lme4"). A is block diagonal
    with a dense border, so its Cholesky factor takes time linear in the number of groups.
    """

    y: np.ndarray
    group: np.ndarray
    covariates: Sequence[np.ndarray]
    common: np.ndarray
    sds: Callable[[np.ndarray], Sequence[np.ndarray | float]]
    """Maps h (n, k) to the sds, each (n,) or a number: of the r effects, the b common ones, and last the noise."""
    log_prior: Callable[[np.ndarray], np.ndarray]
    arrange: Callable[[np.ndarray, list[np.ndarray], np.ndarray], Sequence[np.ndarray]]
    """Maps h, the r effects (n, groups) and the common ones (n, b) to the columns of the target's variables."""
    start: np.ndarray
    centred: bool = True
    """If not, the target's variables, and what `arrange` is given, are the groups' effects over their sds."""

    @property
    def width(self) -> int:
        """About how many numbers its largest array holds for each point."""
        return self._grams[0].size + self._grams[1].size

    def log_marginal(self, h: np.ndarray) -> np.ndarray:
        """Return log p(h, y)."""
        return self.log_prior(h) + self._factor(h).log_likelihood

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return the mean of the target's variables given h."""
        return self._substitute(h, self._factor(h), np.zeros)[0]

    def draw(self, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw of the target's variables given each h, and log p(h, y) + log p(effects | h, y)."""
        factor = self._factor(h)
        x, log_conditional = self._substitute(h, factor, rng.standard_normal)
        return x, self.log_prior(h) + factor.log_likelihood + log_conditional

    @functools.cached_property
    def _grams(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks of [W y]'[W y]: the groups' rows (r, r + b + 1, groups), and the corner (b + 1, b + 1)."""
        border = np.column_stack([self.common, self.y])
        columns = np.column_stack([*self.covariates, border])
        members = scipy.sparse.csr_array((np.ones(len(self.y)), (self.group, np.arange(len(self.y)))))
        blocks = [(members @ (covariate[:, None] * columns)).T for covariate in self.covariates]
        return np.array(blocks), border.T @ border

    def _sds(self, h: np.ndarray) -> np.ndarray:
        return np.column_stack([np.broadcast_to(sd, len(h)) for sd in self.sds(h)])

    def _factor(self, h: np.ndarray) -> _Factor:
        (blocks, gram), sds = self._grams, self._sds(h)
        local, common = len(blocks), len(gram) - 1
        scale = np.column_stack([sds[:, :-1], np.ones(len(h))]) / sds[:, -1:]
        corner = gram * scale[:, local:, None] * scale[:, None, local:] + np.diag([1.0] * common + [0.0])
        rows: list[np.ndarray] = []
        log_det = np.zeros(len(h))
        for i in range(local):
            row = blocks[i, i:] * (scale[:, i, None] * scale[:, i:])[..., None]
            row[:, 0] += 1
            for j, earlier in enumerate(rows):
                row -= earlier[:, i - j, None] * earlier[:, i - j :]
            row /= np.sqrt(row[:, :1])
            rows.append(row)
            corner -= row[:, local - i :] @ row[:, local - i :].swapaxes(1, 2)
            log_det += np.log(row[:, 0]).sum(-1)
        for i in range(common):  # by hand, since LAPACK fails the whole batch if one point overflows
            corner[:, i, :i] = 0
            corner[:, i, i:] -= (corner[:, None, :i, i] @ corner[:, :i, i:])[:, 0]
            corner[:, i, i:] /= np.sqrt(corner[:, i, i, None])
            log_det += np.log(corner[:, i, i])
        residual = corner[:, -1, -1] - (corner[:, :-1, -1] ** 2).sum(-1)
        return _Factor(rows, corner[:, :-1], log_det, -len(self.y) * np.log(sds[:, -1]) - log_det - residual / 2)

    def _substitute(self, h: np.ndarray, factor: _Factor, noise: Callable) -> tuple[np.ndarray, np.ndarray]:
        """Solve R z = last column + noise. Return the target's variables, and their log density given h."""
        sds, local, groups = self._sds(h), len(factor.rows), factor.rows[0].shape[-1]
        shocks = noise(factor.corner.shape[:2])
        common = np.linalg.solve(factor.corner[..., :-1], (factor.corner[..., -1] + shocks)[..., None])[..., 0]
        log_density = factor.log_det - (shocks**2).sum(-1) / 2 - np.log(sds[:, local:-1]).sum(-1)
        log_density -= (local * groups + common.shape[1]) * np.log(2 * np.pi) / 2
        effects: list[np.ndarray] = []
        for row in reversed(factor.rows):
            shocks = noise((len(h), groups))
            right = row[:, -1] + shocks - (common[:, None] @ row[:, 1 + len(effects) : -1])[:, 0]
            for j, later in enumerate(effects):
                right -= row[:, 1 + j] * later
            effects.insert(0, right / row[:, 0])
            log_density -= (shocks**2).sum(-1) / 2
        if self.centred:
            effects = [effect * sds[:, i, None] for i, effect in enumerate(effects)]
            log_density -= groups * np.log(sds[:, :local]).sum(-1)
        return np.column_stack(self.arrange(h, effects, common * sds[:, local:-1])), log_density
