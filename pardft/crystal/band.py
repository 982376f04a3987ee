"""Images along a path between two structures, and the step that takes them towards the path of least energy.

The tangents and the climbing image are those of Henkelman and Jónsson, J. Chem. Phys. 113, 9978 and 9901 (2000). The
springs of their elastic band only space the images evenly, which is done here directly. The band's force is no
gradient, and so upsets quasi-Newton methods. Here each image learns the Hessian of the energy itself, and takes
Newton's step across the path. Arrays are (images, coordinates).
"""

import numpy as np

from pardft.arrays import Array

_LONGEST_STEP = 0.35  # bohr, of one coordinate
_NEAR_THE_PATH = 0.5  # the cosine between a mode and the tangent
_SOFTEST = 0.004  # hartree/bohr²


def tangents_of(positions: Array, energies: Array) -> Array:
    """Unit vectors along the step to the higher neighbour; at an extremum, a blend of both steps."""
    steps, rises = np.diff(positions, axis=0), np.diff(energies)
    tangents = np.vstack([steps, steps[-1:]])
    for image in range(1, len(steps)):
        before, after = rises[image - 1 : image + 1]
        if before * after > 0:
            tangents[image] = steps[image - (after < 0)]
        else:
            weights = np.sort(np.abs([before, after])) + 1e-12
            tangents[image] = (weights if before + after > 0 else weights[::-1]) @ steps[image - 1 : image + 1]
    return tangents / np.linalg.norm(tangents, axis=1, keepdims=True)


def _learnt(hessian: Array, step: Array, change: Array) -> Array:
    """So that it gives this change of the gradient. It may be indefinite.

    Bofill, Int. J. Quantum Chem. 94, 324 (2003).
    """
    values, vectors = np.linalg.eigh(hessian)
    stiff = vectors @ (np.abs(values) * (step @ vectors))
    weight = change * (change @ step) + stiff * (stiff @ step)
    weight /= weight @ step
    missed = change - hessian @ step
    return hessian + np.outer(missed, weight) + np.outer(weight, missed) - missed @ step * np.outer(weight, weight)


class Band:
    """`hessians` are a guess for each image. The orthonormal columns of `free` are the ways that they may move."""

    def __init__(self, hessians: list[Array], free: Array) -> None:
        self.free, self.hessians = free, [free.T @ hessian @ free for hessian in hessians]
        self.climber: int | None = None
        self._trusted = _LONGEST_STEP  # by the climbing image
        self._last: tuple[Array, Array] | None = None

    def look_at(self, positions: Array, energies: Array, gradients: Array) -> None:
        """Take in the answers at a step."""
        places, self.gradients = positions @ self.free, gradients @ self.free
        if self._last:
            for image, (step, change) in enumerate(
                zip(places - self._last[0], self.gradients - self._last[1], strict=True)
            ):
                if np.abs(step).max() > 1e-4:
                    self.hessians[image] = _learnt(self.hessians[image], step, change)
        if self._last and (top := self.climber):
            is_worse = np.linalg.norm(self.gradients[top]) > 1.5 * np.linalg.norm(self._last[1][top])
            taken = np.abs(self.free @ (places - self._last[0])[top]).max()
            self._trusted = np.clip(taken / 2 if is_worse else 2 * self._trusted, _LONGEST_STEP / 100, _LONGEST_STEP)
        self._last, self.energies = (places, self.gradients), energies
        self.tangents = tangents_of(places, energies)
        self.distances = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
        self.slopes = np.vecdot(self.gradients, self.tangents)

    @property
    def residuals(self) -> Array:
        """The gradient across the path; the whole one at the climbing image, and none at the ends."""
        images = np.arange(len(self.slopes))
        across = self.gradients - (self.slopes * (images != self.climber))[:, None] * self.tangents
        return (across * ((images > 0) & (images < images[-1]))[:, None]) @ self.free.T

    def _compliance(self, image: int, direction: Array, tension: float = 0.0) -> Array:
        """The inverse of the Hessian across a direction, made positive."""
        across = np.eye(len(direction)) - np.outer(direction, direction)
        values, vectors = np.linalg.eigh(across @ self.hessians[image] @ across)
        return across @ (vectors / (np.maximum(np.abs(values), _SOFTEST) + tension)) @ vectors.T @ across

    def _climb(self, image: int) -> Array:
        """Up along the unstable mode, and down across it. Until one is known near the path, the tangent serves."""
        near, gradient = slice(image - 1, image + 2), self.gradients[image]
        gaps, (values, vectors) = np.diff(self.distances[near]), np.linalg.eigh(self.hessians[image])
        of_the_path = 2 * np.diff(np.diff(self.energies[near]) / gaps)[0] / gaps.sum()
        is_known = values[0] < 0 and abs(vectors[:, 0] @ self.tangents[image]) > _NEAR_THE_PATH
        mode, curvature = (
            (vectors[:, 0], min(values[0], of_the_path)) if is_known else (self.tangents[image], of_the_path)
        )
        up = np.clip(gradient @ mode / max(-curvature, 1e-6), -gaps.min() / 3, gaps.min() / 3) * mode
        return up - self._compliance(image, mode) @ (gradient + self.hessians[image] @ up * is_known)

    def _limited(self, step: Array, longest: float = _LONGEST_STEP) -> Array:
        return step * longest / max(np.abs(self.free @ step).max(), longest)

    def steps(self) -> Array:
        """From the top downwards, since an image's tangent turns when its higher neighbour moves."""
        steps, images = np.zeros_like(self.gradients), np.arange(len(self.energies))
        anchors = [0, *([] if self.climber is None else [self.climber]), images[-1]]
        if self.climber is not None:
            steps[self.climber] = self._limited(self._climb(self.climber), self._trusted)
        goals = (self.distances + np.vecdot(steps, self.tangents))[anchors]
        slides = np.interp(images, anchors, goals) - self.distances  # to even distances between those
        for image in sorted(set(images.tolist()) - set(anchors), key=lambda image: -self.energies[image]):
            higher = image + (1 if self.energies[image + 1] > self.energies[image - 1] else -1)
            tension = abs(self.slopes[image] / (self.distances[higher] - self.distances[image]))
            along = slides[image] * self.tangents[image]
            pull = tension * steps[higher] - self.gradients[image] - self.hessians[image] @ along
            steps[image] = self._limited(along + self._compliance(image, self.tangents[image], tension) @ pull)
        return steps @ self.free.T
